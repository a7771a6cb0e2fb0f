"""`read_printed`: what a published table says, with no knowledge of the user's data."""

from collections import Counter
from typing import Any

import pandas as pd

from cmlekit.describe.printed.found import Answers, Found, Number
from cmlekit.describe.printed.lines import Line
from cmlekit.describe.printed.parts import read_page
from cmlekit.read.numbers import Mark
from cmlekit.read.pages import open_page
from cmlekit.show.sheet import Sheet, Tabular

COLUMNS = ["variable", "level", "column", "statistic", "value", "n"]


class PrintedTable(Tabular):
    """The numbers of one printed table. Get one from `read_printed`; `read_wide` takes it too."""

    def __init__(self, page: Any, decimal: Mark | None) -> None:
        self._page, self._decimal = page, decimal
        self._found, notes = read_page(page, Answers(), decimal)
        self.caption = notes.caption

    @property
    def questions(self) -> list[str]:
        """What the page leaves open, or where its arithmetic fails."""
        return [question.text for question in self._found.questions]

    def to_frame(self) -> pd.DataFrame:
        """One row per number. `statistic` is missing where the page does not say.

        A count is a `proportion` of the `n` people who have a value. A ratio is its logarithm, a
        `coefficient`, with an `se` from its interval.
        """
        found = self._found
        repeats = Counter(line.label for line in found.lines if line.parent is None)
        rows = [
            (
                *_labels(number, repeats),
                found.columns[number.column].heading,
                *number[2:4],
                number.n,
            )
            for number in _in_order(found)
        ]
        return pd.DataFrame(rows, columns=COLUMNS).astype({"value": float, "n": float})

    def _sheet(self) -> Sheet:
        def cell(value: Any) -> str:
            return "" if pd.isna(value) else f"{value:.6g}" if isinstance(value, float) else value

        rows = [[*map(cell, row)] for row in self.to_frame().itertuples(index=False)]
        notes = [f"Question: {text}" for text in self.questions]
        return Sheet(self.caption or f"{len(rows)} numbers", COLUMNS, rows, notes, labels=4)


def _in_order(found: Found) -> list[Number]:
    place = {line: index for index, line in enumerate(found.lines)}
    return sorted(found.numbers, key=lambda number: (place[number.line], number.column))


def _labels(number: Number, repeats: Counter[str]) -> tuple[str, str]:
    line: Line = number.line
    parent = line.parent
    if parent and (
        not line.name or (line.label in ("Q1", "Q3") and number.statistic != "proportion")
    ):
        line, parent = parent, parent.parent  # a row such as Mean (SD) is about its heading
    if number.level:
        return line.label, number.level
    if parent and not (parent.has_numbers and number.statistic != "proportion"):
        return parent.label, line.label
    return (
        (line.section, line.label) if line.section and repeats[line.label] > 1 else (line.label, "")
    )


def read_printed(
    source: Any,
    table: int | str | None = None,
    *,
    decimal: Mark | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> PrintedTable:
    """Read a table as a journal or a console prints it, checked by its own arithmetic.

    `source` is pasted text, a DataFrame, or a file: HTML, JATS, Word, LaTeX, PDF, Excel or text.
    Where it holds several tables, `table` is the number of one from 1, or words of its caption.
    A cell that is ambiguous, or whose arithmetic fails, goes to `questions`; the rest is read.
    """
    return PrintedTable(open_page(source, table, encoding, sheet), decimal)
