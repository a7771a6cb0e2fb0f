"""Which subgroup each column of a printed table describes, and how large it is."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cmlekit.describe.grammar import format_name, is_condition
from cmlekit.describe.printed import labels
from cmlekit.describe.printed.cells import plain
from cmlekit.errors import CMLEError
from cmlekit.read.numbers import parse_number

Group = str | tuple[str, str] | None
GroupsArgument = Mapping[str, Group] | Sequence[Group] | None
FormArgument = str | Mapping[str, str] | Sequence[str]


@dataclass
class Column:
    """`variable` is set when the column reports one variable in groups that each row defines."""

    position: int
    name: str
    hints: frozenset[str]
    size: float | None
    subgroup: str = ""
    variable: str = ""
    form: str = ""


def level_condition(column: str, level: str) -> str:
    """`race == 'Black'`; and for a level such as `≥ 65`, that comparison."""
    level = plain(level)
    if re.match("[<>≤≥]", level) and parse_number(level.lstrip("<>≤≥= ")) is not None:
        return f"{format_name(column)} {level}"
    if parse_number(level) is None and level not in ("True", "False"):
        level = "'" + level.replace("'", "''") + "'"
    return f"{format_name(column)} == {level}"


def read_columns(
    headers: list[list[str]], groups: GroupsArgument, form: FormArgument
) -> tuple[list[Column], list[Column]]:
    """The columns to read, and those to pass over."""
    columns, passed, names = [], [], []
    for position, texts in enumerate(headers):
        parts, hints, size = [], frozenset[str](), None
        for text in texts:
            text, found = labels.split_size(text)
            name, own = labels.split_hints(text)
            size, hints = found or size, hints | own
            parts += [name] * bool(name)
        column = Column(position, " / ".join(parts), hints, size)
        last = parts[-1].casefold() if parts else ""
        if not texts or labels.IGNORED.fullmatch(last) or last == "missing":
            passed.append(column)
        else:
            columns.append(column)
            names.append([column.name, *parts[::-1], *texts[::-1]])
    entries = _by_column("groups", groups, names, ...)
    forms = [form] * len(columns) if isinstance(form, str) else _by_column("form", form, names, "")
    kept: list[Column] = []
    for column, entry, label in zip(columns, entries, forms, strict=True):
        entry = _evident_subgroup(column.name) if entry is ... else entry
        column.form = str(label or "")
        if isinstance(entry, str):
            column.subgroup = entry
        elif isinstance(entry, tuple) and [type(part) for part in entry] == [str, str]:
            column.variable, column.subgroup = entry
        elif entry is not None:
            raise CMLEError(
                f"groups gives {entry!r} for {column.name!r}. Give a subgroup as text, or None."
            )
        (passed if entry is None else kept).append(column)
    return kept, passed


def _by_column(argument: str, given: Any, names: list[list[str]], default: Any) -> list[Any]:
    if isinstance(given, list | tuple):
        if len(given) != len(names):
            raise CMLEError(
                f"{argument} lists {len(given)} columns but the table has {len(names)}: "
                f"{[each[0] for each in names]}. Give one entry for each."
            )
        return list(given)
    lookup = labels.Lookup(argument, given)
    entries = [lookup.get(*each, default=default) for each in names]
    lookup.require_all_used()
    return entries


def _evident_subgroup(name: str) -> str:
    upper, _, last = name.rpartition(" / ")
    by = upper.removeprefix("Grouped by ") if upper.startswith("Grouped by ") else ""
    if not name or (labels.EVERYONE.fullmatch(last.casefold()) and (by or not upper)):
        return ""
    if by:
        return level_condition(by, last)
    if is_condition(name) and not upper and re.match(r"[^<>=≤≥]", name):
        return name
    raise CMLEError(
        f'Which subgroup is the column {name!r}? Say so as in groups={{{name!r}: "age >= 65"}}, '
        'with "" for everyone or None to skip it.'
    )
