"""Which subgroup each column of a printed table describes."""

import re
from dataclasses import dataclass
from typing import Any

from cmlekit.describe.grammar import is_condition, parse_condition
from cmlekit.describe.matching.names import Columns, Lookup, band, equals
from cmlekit.describe.matching.request import Request, choose
from cmlekit.describe.printed.columns import Column
from cmlekit.describe.printed.found import Found
from cmlekit.errors import CMLEError, suggest

_BY = re.compile(r"(?:Grouped|Stratified) by (.*?) / ")


@dataclass
class Subgroup:
    """`variable` is set when the column reports one variable in groups that each row defines."""

    condition: str = ""
    variable: str = ""
    form: str = ""


def _names(column: Column) -> list[str]:
    parts = column.name.split(" / ")[::-1]
    return [column.heading, column.name, *parts, *column.parts[0].texts[::-1]]


def _by_column(argument: str, given: Any, found: Found, default: Any) -> list[Any]:
    if isinstance(given, list | tuple):
        printed = [i for i, c in enumerate(found.columns) for part in c.parts if part.role != "p"]
        if len(given) == len(printed):
            return [given[printed.index(index)] for index in range(len(found.columns))]
        if len(given) != len(found.columns):
            raise CMLEError(
                f"{argument} lists {len(given)} columns but the table has {len(found.columns)}: "
                f"{[column.heading for column in found.columns]}. Give one entry for each."
            )
        return list(given)
    lookup = Lookup(argument, given)
    entries = [lookup.get(*_names(column), default=default) for column in found.columns]
    for part in found.passed:  # it is no mistake to skip what is skipped anyway
        lookup.get(part.name, *part.texts)
    lookup.require_all_used()
    return entries


def subgroups(found: Found, request: Request) -> dict[int, Subgroup]:
    """By column, for those that are to be read."""
    form, by = request.given["form"], request.given["by"]
    entries = _by_column("groups", request.given["groups"], found, ...)
    forms = [form] * len(entries) if isinstance(form, str) else _by_column("form", form, found, "")
    named = [c for c in found.columns if not c.scale and not c.everyone]
    if by is not None and not named:
        raise CMLEError(
            f"by={by!r} names the column behind the groups, but the table has none. Leave it out."
        )
    matched = _matched(named, by, request.columns, sum(not c.scale for c in found.columns))
    groups = {}
    for index, (column, entry, label) in enumerate(zip(found.columns, entries, forms, strict=True)):
        if entry is ...:
            entry = (
                ""
                if column.scale or (column.everyone and _stands_alone(column, found))
                else matched.get(column.name)
            )
            if entry is None:
                request.ask(
                    _question(column, by, request.columns),
                    "groups",
                    choose("a subgroup", "None"),
                    column.heading,
                )
                entry = ""  # for now, so that its rows' questions are asked too
        if isinstance(entry, str):
            if entry.startswith("<") and entry.endswith(">"):
                raise CMLEError(
                    f"groups still has {entry} for {column.heading!r}. Put your answer there."
                )
            groups[index] = Subgroup(entry, "", str(label or ""))
        elif isinstance(entry, tuple) and [type(part) for part in entry] == [str, str]:
            groups[index] = Subgroup(entry[1], entry[0], str(label or ""))
        elif entry is not None:
            raise CMLEError(
                f"groups gives {entry!r} for {column.heading!r}. Give a subgroup as text, or None."
            )
    return groups


def _stands_alone(column: Column, found: Found) -> bool:
    """`Total` under one of several upper headings is not everyone."""
    return (
        sum(other.everyone and not other.scale for other in found.columns) == 1 or not column.name
    )


def _question(column: Column, by: str | None, columns: Columns | None) -> str:
    text = f"Which subgroup is the column {column.heading!r}?"
    if by and columns:
        return f"{text} It is no level of {by!r}, which has {list(columns.levels(by))[:8]}."
    return (
        f"{text} Name the column behind the groups with by=, or give a condition such as "
        f'"age >= 65", "" for everyone or None to skip it.'
    )


def _matched(
    named: list[Column], by: str | None, columns: Columns | None, count: int
) -> dict[str, str]:
    levels = {column.name: column.name.rpartition(" / ")[2] for column in named}
    stated = {m[1] for column in named if (m := _BY.match(column.name))}
    if by is not None and columns and by not in columns.data:
        raise CMLEError(
            f"The data has no column {by!r}, which by= names. "
            f"{suggest(str(by), columns.data.columns)}"
        )
    if len(set(levels.values())) < len(levels):  # the same groups twice, as at two visits
        return {}
    if columns is None:
        variable = by or (stated.pop() if len(stated) == 1 else None)
        found = (
            {
                name: band(variable, level, levels.values()) or equals(variable, level)
                for name, level in levels.items()
            }
            if variable
            else {}
        )
        return found or {name: name for name in levels if _is_plain_condition(name)}
    uppers = {name.rpartition(" / ")[0] for name in levels} - {""}
    above = [by] if by else [c for text in stated or uppers if (c := columns.column(text))]
    fits = []
    for variable in above or [name for name in columns.data.columns if isinstance(name, str)]:
        found = {
            name: c
            for name, level in levels.items()
            if (c := columns.level(variable, level, levels.values()))
        }
        # With no by=, only names can point to a column. Yes and No, or 1 and 2, could be of any.
        telling = any(
            re.search("[a-z]{3}", level.casefold())
            and level.casefold()
            not in ("yes", "true", "false", "cases", "controls", "case", "control")
            and not re.search(r"\d", level)
            for level in levels.values()
        )
        if len(set(found.values())) == len(found) and (
            above or (telling and len(found) == len(levels) > 1)
        ):
            fits.append(found)
    if len(fits) == 1 and fits[0]:
        return fits[0]
    if count == 1 and not by and not any(columns.event(name) for name in levels):
        return dict.fromkeys(levels, "")  # the table's only group is its whole study
    return {
        name: name
        for name in levels
        if _is_plain_condition(name)
        and all(c.variable in columns.data for c in parse_condition(name))
    }


def _is_plain_condition(name: str) -> bool:
    try:
        return (
            is_condition(name)
            and " / " not in name
            and bool(re.match(r"[^<>=≤≥]", name) and parse_condition(name))
        )
    except CMLEError:
        return False
