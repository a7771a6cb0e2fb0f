"""What a printed table was found to say: its numbers, and the questions that are open."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from cmlekit.describe.printed.columns import Column, Part
from cmlekit.describe.printed.lines import Line
from cmlekit.read.pages.cells import Printed

CHOICES = {
    "spread": ("sd", "se", "percent"),
    "interval": ("quartiles", "range", "ci"),
    "statistic": ("mean", "median", "sd", "proportion", "percent", "count"),
}


class Number(NamedTuple):
    """`statistic` is None where the page does not say. `decimals` is None for an exact value.

    level: one of a cell's several, as in `Sex (M/F)`. shown: a percentage as it was printed, if
    the value was worked back from it. ends: a ratio and its interval, as printed.
    """

    line: Line
    column: int
    statistic: str | None
    value: float
    decimals: int | None = None
    n: float | None = None
    level: str = ""
    shown: Printed | None = None
    ends: tuple[Printed, float | None, float | None] | None = None


class Question(NamedTuple):
    """`argument` is that of `read_wide` which answers it, and "variables" if only skipping does."""

    line: Line | None
    column: int | None
    text: str
    argument: str = "variables"
    choices: tuple[str, ...] = ()


class Answers(NamedTuple):
    """The user's: for one row, for the whole table, the levels that are not "missing", the
    study's size, and whether they say what each column is.
    """

    for_row: Callable[[Line], dict[str, str]] = lambda line: {}
    for_table: dict[str, str] = {}  # noqa: RUF012
    is_real: Callable[[Line], bool] = lambda line: False
    size: float | None = None
    names_columns: bool = False


@dataclass
class Found:
    columns: list[Column]
    passed: list[Part]
    lines: list[Line]
    numbers: list[Number] = field(default_factory=list)
    questions: list[Question] = field(default_factory=list)
    ignored: list[Line] = field(default_factory=list)
    references: list[tuple[Line, int]] = field(default_factory=list)

    def ask(
        self, line: Line, column: int, problem: str, argument: str = "variables", *choices: str
    ) -> None:
        where = (
            f"{line.texts.get(column, '')[:60]!r} in row {line.shown!r}, column "
            f"{self.columns[column].heading!r}"
        )
        text = f"{problem} {where}." if problem == "Cannot read" else f"{where}: {problem}."
        self.questions.append(
            Question(line, column, text.replace("⟦", "").replace("⟧", ""), argument, choices)
        )

    def ask_size(self, column: int, problem: str) -> None:
        text = f"Column {self.columns[column].heading!r}: {problem}. Write its size as (n = 412)."
        self.columns[column].size = None
        self.questions.append(Question(None, column, text, "n"))

    @property
    def total(self) -> float | None:
        """The size of the column of everyone, or else of all the groups together."""
        groups = [column for column in self.columns if not column.scale] or self.columns[:1]
        whole = [column.size for column in groups if column.everyone and column.size]
        sizes = [column.size or 0.0 for column in groups]
        return whole[0] if whole else sum(sizes) if all(sizes) else None
