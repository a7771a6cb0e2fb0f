"""The tidy table of summaries: its cells to `Summary` rows, and back."""

import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

from cmlekit.describe.columns import as_numbers
from cmlekit.describe.grammar import (
    check_length,
    format_condition,
    format_name,
    is_condition,
    parse_condition,
    parse_name,
    parse_statistic,
)
from cmlekit.describe.study_model import parse_model
from cmlekit.describe.summary import DEFAULT_STUDY, Summary, check_count, check_summary
from cmlekit.errors import CMLEError, suggest, warn
from cmlekit.read.files import unescape_cell
from cmlekit.read.numbers import MISSING_TEXT, Mark, is_missing, parse_number, tidy
from cmlekit.read.tables import Table

COLUMNS = Summary._fields
REQUIRED = ("n", "statistic", "variable", "value")
# A table shows these only if it uses them.
RARE = ("subgroup_n", "time", "lower", "upper")
NUMERIC = ("n", "value", "decimals", "se", *RARE)


def table_of(frame: pd.DataFrame, decimal: Mark | None = None) -> Table:
    check_count(len(frame))
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise CMLEError(f"The summaries have two columns named {twice!r}. Keep one.")
    columns = {
        str(name): ["" if cell is None or _is_na(cell) else cell for cell in _cells(column)]
        for name, column in frame.items()
    }
    return Table("The summaries", dict(columns), list(frame.index), "row", decimal=decimal)


def _cells(column: "pd.Series[Any]") -> list[Any]:
    numbers = as_numbers(column) if column.dtype.kind == "f" else None
    return list((column if numbers is None else numbers).tolist())


def _is_na(cell: object) -> bool:
    return cell is pd.NA or cell is pd.NaT or (isinstance(cell, float) and math.isnan(cell))


def parse_table(table: Table, *, blank: bool = False) -> list[Summary]:
    """With `blank`, the table only says which summaries are meant, and may lack their values."""
    check_count(len(table.places))
    names = _find_columns(table, ("statistic", "variable") if blank else REQUIRED)
    summaries = []
    for row in range(len(table.places)):
        cells = {ours: table.columns[theirs][row] for ours, theirs in names.items()}
        if not any(str(cell).strip() for cell in cells.values()):
            continue
        marks = {
            name: table.decimal_mark(names[name], counts=name in ("n", "subgroup_n"))
            for name in NUMERIC
            if isinstance(cells.get(name), str)
        }
        try:
            summaries.append(_summary(cells, marks, table, blank))
        except CMLEError as error:
            raise CMLEError(f"{table.where(row)}: {error}") from None
    if not summaries:
        raise CMLEError(f"{table.name}: there are no rows. Give one row per published number.")
    return summaries


def _find_columns(table: Table, required: Iterable[str]) -> dict[str, str]:
    names: dict[str, str] = {}
    for name in table.columns:
        ours = tidy(name).casefold()
        if ours in names:
            raise CMLEError(f"{table.name} has two columns named {ours!r}. Keep one.")
        if ours in COLUMNS:
            names[ours] = name
    for name in required:
        if name not in names:
            raise CMLEError(
                f"{table.name} has no column {name!r}; its columns are {list(table.columns)[:12]}. "
                f"A table of summaries needs {', '.join(REQUIRED)}. For a printed table with "
                "groups across the top, use read_wide."
            )
    for name in table.columns:
        # A misspelt `subgroup` would quietly turn every row into a summary of everyone.
        hint = suggest(name, [column for column in COLUMNS if column not in names])
        if name not in names.values() and not name.startswith("Unnamed: "):
            hint = hint if hint.startswith("Did") else f"Ours are {', '.join(COLUMNS)}."
            warn(f"{table.name}: column {name!r} is not one of ours and is ignored. {hint}")
    return names


def _summary(cells: dict[str, Any], marks: dict[str, Mark], table: Table, blank: bool) -> Summary:
    def text(name: str) -> str:
        cell = cells.get(name, "")
        cell = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
        if table.unit == "line" and name != "variable" and is_missing(cell, MISSING_TEXT):
            return ""
        return unescape_cell(cell)

    def number(name: str) -> float | None:
        cell = cells.get(name, "")
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        if is_missing(str(cell)):
            if name in REQUIRED and not blank:
                raise CMLEError(f"`{name}` is empty. Fill it in, or delete the row.")
            return None
        return _read_number(name, str(cell), marks.get(name, "."))

    statistic, variable, model = parse_statistic(text("statistic")), text("variable"), text("model")
    check_length(variable)
    variable = variable or "time" * (statistic == "survival")
    if not variable:
        raise CMLEError("`variable` is empty. Name a column of the individual data.")
    if model:
        parse_model(model)
    elif statistic == "proportion" and is_condition(variable):
        variable = format_condition(parse_condition(variable))
    elif is_condition(variable := parse_name(variable)) and statistic == "proportion":
        variable = f"{format_name(variable)} == 1"
    subgroup = text("subgroup")
    everyone = subgroup.casefold() in ("all", "overall", "total", "everyone")
    decimals, size, value = number("decimals"), number("n"), number("value")
    if decimals is not None and not (decimals.is_integer() and abs(decimals) <= 30):
        raise CMLEError(f"decimals is {decimals:g}. Give the number of digits after the point.")
    summary = Summary(
        text("study") or DEFAULT_STUDY,
        math.nan if size is None else size,
        text("form"),
        statistic,
        variable,
        () if everyone else parse_condition(subgroup),
        math.nan if value is None else value,
        None if decimals is None else int(decimals),
        number("se"),
        model,
        *map(number, RARE),
    )
    if not blank:
        check_summary(summary)
    return summary


def _read_number(name: str, cell: str, mark: Mark) -> float:
    value = parse_number(cell, mark)
    if value is None:
        hint = " Write a percentage as a proportion: 0.45 for 45%." if "%" in cell else ""
        raise CMLEError(f"{cell[:60]!r} in `{name}` is not a number. Give one plain number.{hint}")
    if name == "n" and "," in cell and not value.is_integer() and parse_number(cell, "."):
        raise CMLEError(f"n is {cell!r} in a file with decimal commas. Write it without the comma.")
    return value


def frame_of(summaries: Iterable[Summary]) -> pd.DataFrame:
    rows = [(*each[:5], format_condition(each.subgroup), *each[6:]) for each in summaries]
    frame = pd.DataFrame(rows, columns=list(COLUMNS))
    frame = frame.astype(dict.fromkeys(RARE, float))
    frame = frame.drop(columns=[name for name in RARE if frame[name].isna().all()])
    return frame.astype({"n": float, "value": float, "decimals": "Int64", "se": float})
