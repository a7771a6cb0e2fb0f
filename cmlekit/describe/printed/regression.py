"""Coefficients and ratios, each checked against its interval and its p-value."""

import math
import re
from typing import Any

from scipy import special

from cmlekit.describe.printed.columns import COEFFICIENT, RATIOS, Column
from cmlekit.describe.printed.found import Found, Number
from cmlekit.describe.printed.lines import REFERENCE, Line, text_of
from cmlekit.describe.printed.notes import Notes
from cmlekit.read.numbers import Mark
from cmlekit.read.pages.cells import Cell, parse_cell, plain


def scale_from_notes(found: Found, notes: Notes) -> None:
    """Where the headers name only the models, the caption may say what the cells are."""
    if any(column.scale for column in found.columns):
        return
    named = [name for name, pattern in RATIOS.items() if pattern.search(notes.caption)]
    labels = " ".join(line.label.casefold() for line in found.lines)
    fitted = re.search(
        r"regression|\bmodels?\b|co-?efficient", notes.caption, re.I
    ) and not re.search(r"characteristics|descriptive", notes.caption, re.I)
    if not named:
        named = (
            [name for name, pattern in RATIOS.items() if pattern.search(notes.text)]
            if fitted
            else []
        )
    constant = re.search(r"\b(constant|intercept)\b", labels)
    stated = COEFFICIENT.search(notes.caption) or re.search(
        r"standard errors (are )?in paren", notes.text, re.I
    )
    for index, column in enumerate(found.columns):
        cells = [
            line.cells[index]
            for line in found.lines
            if index in line.cells and line.cells[index].first
        ]
        if column.hints & {"mean", "median", "count", "percent"} or not cells:
            continue
        if len(named) == 1 and sum(bool(c.ends) for c in cells) > len(cells) / 2:
            column.scale = named[0]
        elif not named and (constant or stated):
            column.scale = "coefficient"
        elif fitted or named:
            column.scale = "unknown"


def join_rows_below(found: Found, mark: Mark) -> None:
    """An error or an interval on a row of its own, with no label, belongs to the row above."""
    for above, line in list(zip(found.lines, found.lines[1:], strict=False)):
        if above not in found.lines or not line.cells or line.has_numbers or line.name:
            continue
        if not all(
            i in above.cells and not (above.cells[i].second or above.cells[i].ends)
            for i in line.cells
        ):
            continue
        for index in line.cells:
            below = line.texts[index]
            above.texts[index] += f" {below}" if below[0] in "([±" else f" ({below})"
            above.cells[index] = parse_cell(above.texts[index], mark) or above.cells[index]
        above.printed += f" ({line.label})" * bool(line.label)
        found.lines.remove(line)
        if line.parent:
            line.parent.children.remove(line)


_FIT = re.compile(
    r"(adj\w*\.? |pseudo[ -]?|mcfadden'?s? |nagelkerke'?s? |δ)?r ?(2|²|-?squared?)\b.*|"
    r"f([ -]?(stat|value|test).*)?|aic|bic|akaike.*"
    r"|.*log[ -]?likelihood|residual std.*|deviance|p|p[ -]?(value|trend|interaction|for .*)|"
    r".*trend|c[ -]?(statistic|index)|auc|n|df|observations"
)


def read_coefficient(line: Line, index: int, found: Found, notes: Notes, mark: Mark) -> None:
    column, text = found.columns[index], plain(line.texts[index])
    cell = line.cells.get(index)
    if _FIT.fullmatch(line.label.casefold()):
        return found.ignored.append(line)
    null = 0.0 if column.scale == "coefficient" or column.part("estimate") else 1.0
    bare = (
        cell
        and cell.first
        and cell.first.value == null
        and not cell.second
        and (not cell.ends or cell.ends[0] == cell.ends[1])
    )
    others = any(c.second or c.ends for each in found.lines if (c := each.cells.get(index)))
    if (re.search("[rR]ef|REF|[bB]ase", text) and REFERENCE.match(text)) or (
        bare and (others or line.parent)
    ):
        return found.references.append((line, index))
    if cell is None or cell.first is None or cell.parts or cell.percent:
        return found.ask(line, index, "Cannot read")
    if column.scale == "unknown":
        return found.ask(
            line, index, "the page does not say whether this is a coefficient or a ratio"
        )
    if cell.unsure:
        cell = (
            cell._replace(second=None)
            if column.scale != "coefficient"
            else cell._replace(ends=None)
        )
    result = _estimate(line, cell, column, notes, mark)
    if isinstance(result, str):
        return found.ask(line, index, result)
    value, rounding, se, printed = result
    if se and (problem := _against_p(line, cell, column, value, rounding, se, mark)):
        return found.ask(line, index, problem)
    n = cell.n or column.size
    decimals = None if printed or not cell.first else cell.first.decimals
    found.numbers.append(Number(line, index, "coefficient", value, decimals, n, ends=printed))
    if se:
        found.numbers.append(Number(line, index, "se", se, None, n))
    return None


Reading = tuple[float, float, float | None, tuple[Any, ...] | None]


def _estimate(line: Line, cell: Cell, column: Column, notes: Notes, mark: Mark) -> Reading | str:
    """The coefficient, its rounding and its error; and a ratio as printed. Or what is wrong."""
    assert cell.first is not None
    beside = parse_cell(text_of(line.row, column.part("ratio")), mark)
    both = (
        bool(text_of(line.row, column.part("estimate")))
        and beside is not None
        and beside.first is not None
    )
    logged = column.scale != "coefficient" and not text_of(line.row, column.part("estimate"))
    ratio = cell.first if logged else beside.first if both and beside else None
    ends = cell.ends or (beside.ends if both and beside else None)
    if ratio and ratio.value <= 0:
        return "a ratio must be above 0"
    value = math.log(cell.first.value) if logged else cell.first.value
    rounding = cell.first.rounding / (cell.first.value if logged else 1)
    if (
        both
        and ratio
        and abs(math.log(ratio.value) - value) > 2 * (rounding + ratio.rounding / ratio.value)
    ):
        return f"its ratio, {ratio.value:g}, is not exp of it. One of them is misprinted"
    level = re.search(
        r"(9\d) ?%", " ".join(t for p in column.parts for t in p.texts) + " " + notes.text
    )
    reach, se = special.ndtri(0.5 + int(level[1] if level else 95) / 200), None
    if ends:
        (low, high), slack = (end.value for end in ends), ends[0].rounding + ends[1].rounding
        holds = ratio is not None and low - slack <= ratio.value <= high + slack
        if ratio and (
            logged
            or (holds and not low <= value <= high)
            or (
                holds
                and low > 0
                and abs(math.log(low * high) / 2 - value) < abs((low + high) / 2 - value)
            )
        ):
            if not holds:
                return "the ratio is outside its own interval. One of them is misprinted"
            slack = ends[1].rounding / high + (ends[0].rounding / low if low > 0 else math.inf)
            low, high = math.log(low) if low > 0 else 2 * value - math.log(high), math.log(high)
        # A profile or bootstrap interval is lopsided, but only so far.
        if abs((low + high) / 2 - value) > 0.2 * (high - low) + slack + rounding:
            return "the estimate is far from the middle of its interval. One of them is misprinted"
        se = max(high - low, 0) / (2 * reach) or None
    if cell.second and cell.second.value > 0:
        said = (
            column.hints & {"se", "sd"}
            or notes.general & {"se"}
            or not re.search(
                r"\b[tz][ -]?(stat|value|ratio)|p[ -]?values? in",
                f"{notes.text} {column.heading}",
                re.I,
            )
        )
        if (
            said
            and not logged
            and not re.search(r"\( ?[ptz]( ?-?value)? ?\)", column.heading, re.IGNORECASE)
        ):
            if se and abs(cell.second.value - se) > 0.3 * se + 2 * cell.second.rounding + (
                ends[0].rounding if ends else 0
            ):
                return "its standard error does not match its interval. One of them is misprinted"
            se = cell.second.value
    printed = (
        (
            cell.first,
            *(
                (ends[0].value, ends[1].value)
                if ends and (not level or level[1] == "95")
                else (None, None)
            ),
        )
        if logged
        else None
    )
    return value, rounding, se, printed


def _against_p(
    line: Line, cell: Cell, column: Column, value: float, rounding: float, se: float, mark: Mark
) -> str:
    text = cell.pvalue.lstrip("=") or plain(text_of(line.row, column.part("p")))
    test = parse_cell(text, mark)
    # A variable's first level often carries the test of them all.
    tested = [
        c
        for c in (line.parent.children if line.parent else [line])
        if text_of(c.row, column.part("p"))
    ]
    if (
        test is None
        or test.first is None
        or not 0 < test.first.value <= 1
        or (line.parent and len(tested) < 2 < len(line.parent.children))
    ):
        return ""
    error = (
        cell.second.rounding
        if cell.second
        else (
            cell.ends[0].rounding
            / (2 * max(abs(cell.ends[0].value), 0.01) if column.scale != "coefficient" else 2)
            if cell.ends
            else 0.0
        )
    )
    least, most = (
        (abs(value) - rounding) / (se + error),
        (abs(value) + rounding) / max(se - error, 1e-12),
    )
    high, low = (
        -special.ndtri(min(max(test.first.value + s * test.first.rounding, 1e-300), 1) / 2)
        for s in (-1, 1)
    )
    # Many authors print 0.001 for whatever is smaller.
    if (
        least > 1.5 * high + 0.6 and test.first.value not in (1e-3, 1e-4)
    ) or most < low / 1.5 - 0.4:
        return (
            f"its p-value, {test.first.value:g}, does not match its estimate and error. One "
            f"of them is misprinted"
        )
    return ""
