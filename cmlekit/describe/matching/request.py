"""What the user asked of `read_wide`, and the one message that lists what is still open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cmlekit.describe.matching.names import Columns, Lookup, spellings
from cmlekit.describe.printed.found import CHOICES
from cmlekit.describe.printed.lines import Line
from cmlekit.errors import CMLEError, require_choice

Group = str | tuple[str, str] | None
GroupsArgument = Mapping[str, Group] | Sequence[Group] | None
FormArgument = str | Mapping[str, str] | Sequence[str]
Choice = str | Mapping[str, str] | None


class OpenQuestions(CMLEError):
    """`fill` holds, by argument of `read_wide`, the answers to be given."""

    def __init__(self, message: str, questions: Sequence[str] = (), fill: Any = None) -> None:
        super().__init__(message)
        self.questions, self.fill = questions, fill


def keys_of(line: Line) -> tuple[list[str], list[str]]:
    """The labels by which the user can name a row, and its heading."""
    above = line.parent.label if line.parent else line.section
    parents = spellings(above)
    joined = [f"{parent}: {own}" for parent in parents for own in spellings(line.printed)]
    return [*joined, *spellings(line.printed)], parents if line.parent else []


@dataclass
class Request:
    """`given` holds the arguments as they were passed. `open` and `fill` grow as we read."""

    given: dict[str, Any]
    columns: Columns | None
    open: dict[str, None] = field(default_factory=dict)
    fill: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.variables, self.scale = (
            Lookup(name, self.given[name]) for name in ("variables", "scale")
        )
        choices = {name: self.given[name] for name in CHOICES}
        self.for_table = {name: value for name, value in choices.items() if isinstance(value, str)}
        self.for_rows = {n: Lookup(n, v) for n, v in choices.items() if not isinstance(v, str)}
        for argument, value in choices.items():
            for each in (
                value.values() if isinstance(value, Mapping) else [value] * (value is not None)
            ):
                require_choice(argument, each, CHOICES[argument])

    def for_row(self, line: Line) -> dict[str, str]:
        own, parents = keys_of(line)
        found = {argument: lookup.get(*own, *parents) for argument, lookup in self.for_rows.items()}
        return {argument: value for argument, value in found.items() if value is not ...}

    def entries(self, line: Line) -> tuple[Any, Any]:
        """What `variables` says of the row, and of its heading; `...` if nothing."""
        own, parents = keys_of(line)
        entries = self.variables.get(*own), self.variables.get(*parents)
        if any(not isinstance(entry, str) for entry in entries if entry not in (..., None)):
            raise CMLEError(
                f"variables must map {line.shown!r} to a column or a condition, as text."
            )
        if (
            entries[1] is ...
            and line.section
            and self.variables.get(*spellings(line.section)) is None
        ):
            return entries[0], None
        return entries

    def ask(self, text: str, argument: str, value: Any, key: str | None = None) -> None:
        """`value` goes in the call: a safe answer, or `choose(...)` where only the user knows."""
        self.open[text] = None
        if key is None:
            self.fill[argument] = value
        else:
            self.fill.setdefault(argument, {})[key] = value

    def require_settled(self) -> None:
        for lookup in (self.variables, self.scale, *self.for_rows.values()):
            lookup.require_all_used()
        if not self.open:
            return
        given = {
            k: v
            for k, v in self.given.items()
            if v not in (None, "", "external") or (k in self.fill)
        }
        for argument, value in self.fill.items():
            both = isinstance(value, dict) and isinstance(given.get(argument), Mapping)
            given[argument] = {**given[argument], **value} if both else value
        arguments = [
            "source",
            *["data=data"] * bool(self.columns),
            *(f"{k}={v!r}" for k, v in given.items()),
        ]
        texts = list(self.open)
        shown = [f"- {text}" for text in texts[:25]] + [f"- And {len(texts) - 25} more."] * (
            len(texts) > 25
        )
        choose = " Put your answer in place of each <...>." * (
            "<" in "".join(map(repr, self.fill.values()))
        )
        raise OpenQuestions(
            "\n".join([(
                f"The table leaves {len(texts)} question{'s' * (len(texts) > 1)} open:"
            ), *shown,
                       f"This call answers them, and skips what cannot be read.{choose}",
                       f"ck.read_wide({', '.join(arguments)})"]),
            texts, self.fill,
        )  # fmt: skip


def choose(*options: str) -> str:
    """A placeholder that no argument accepts, so that it cannot be left in by mistake."""
    return f"<{' or '.join(options)}>"
