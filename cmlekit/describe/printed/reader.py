"""A printed table's layout, columns and meanings, joined into summaries."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cmlekit.describe.grammar import (
    format_condition,
    format_name,
    is_condition,
    parse_condition,
    parse_name,
)
from cmlekit.describe.printed import labels
from cmlekit.describe.printed.cells import Cell, Printed, decimal_mark, parse_cell, plain
from cmlekit.describe.printed.columns import (
    Column,
    FormArgument,
    GroupsArgument,
    level_condition,
    read_columns,
)
from cmlekit.describe.printed.layout import Layout, Row
from cmlekit.describe.printed.meanings import (
    CHOICES,
    Choice,
    Evidence,
    Number,
    as_proportion,
    interpret,
    is_share,
)
from cmlekit.describe.summary import Summary, check_count, check_summary
from cmlekit.errors import CMLEError, listing, require_choice, warn
from cmlekit.read.numbers import Mark, is_missing

Cells = dict[int, Cell]


@dataclass
class Reading:
    """The summaries, and what each label was taken to mean."""

    summaries: list[Summary] = field(default_factory=list)
    understood: list[list[str]] = field(default_factory=list)


def _is_missing_level(row: Row) -> bool:
    return bool(
        row.parent and labels.MISSING.fullmatch(labels.split_hints(row.label)[0].casefold())
    )


class PrintedTable:
    def __init__(
        self,
        layout: Layout,
        variables: Mapping[str, str | None] | None,
        groups: GroupsArgument,
        form: FormArgument,
        choices: dict[str, Choice],
        scale: Mapping[str, float] | None,
        decimal: Mark | None,
    ) -> None:
        self.layout, self.reading = layout, Reading()
        self.columns, self.passed = read_columns(layout.headers, groups, form)
        self.variables, self.scale = (
            labels.Lookup("variables", variables),
            labels.Lookup("scale", scale),
        )
        self.for_table = {name: value for name, value in choices.items() if isinstance(value, str)}
        self.for_rows = {
            name: labels.Lookup(name, value)
            for name, value in choices.items()
            if not isinstance(value, str)
        }
        for argument, value in choices.items():
            for each in (
                value.values() if isinstance(value, Mapping) else [value] * (value is not None)
            ):
                require_choice(argument, each, CHOICES[argument])
        texts = [row.cells[column.position] for row in layout.rows for column in self.columns]
        check_count(sum(bool(text.strip()) for text in texts))
        self.mark = decimal or decimal_mark(texts)
        require_choice("decimal", self.mark, ".,")
        self.notes = labels.hints_anywhere(" ".join(layout.notes))
        self.from_tableone = any(column.name.endswith("Missing") for column in self.passed)

    def read(self, study: str, n: float | None) -> Reading:
        rows = [row for row in self.layout.rows if not self._take_sizes(row)]
        like = Summary(study, self._study_size(n), "", "", "")
        for column in self.columns:
            self._describe_column(column, like)
        for column in self.passed:
            self.reading.understood += [[f"column {column.name}", "ignored"]] * bool(column.name)
        for row in rows:
            self._read_row(
                row, [other for other in rows if row.parent and other.parent == row.parent], like
            )
        for lookup in (self.variables, self.scale, *self.for_rows.values()):
            lookup.require_all_used()
        if not self.reading.summaries:
            raise CMLEError("Found no numbers in the table. Check its layout against the docs.")
        return self.reading

    def _cells(self, row: Row, *, strict: bool = True) -> Cells:
        cells = {}
        for column in self.columns:
            text = row.cells[column.position]
            if cell := parse_cell(text, self.mark):
                cells[column.position] = cell
            elif strict and not is_missing(plain(text)) and plain(text)[:1] not in "<>≤≥":
                raise CMLEError(
                    f"Cannot read {text.strip()[:60]!r} in row {row.label!r}, column "
                    f"{column.name!r}. Correct it, pass decimal=, or skip the row with "
                    f"variables={{{row.label!r}: None}}."
                )
        return cells

    def _take_sizes(self, row: Row) -> bool:
        name = re.sub(r",? ?(n|no\.)? ?\(%\)$|, n$", "", plain(row.label).casefold())
        if row.parent or not labels.SIZE_ROW.fullmatch(name or "n" * bool(row.label)):
            return False
        cells = self._cells(row)
        for column in self.columns:
            if column.position in cells:
                text = plain(row.cells[column.position])
                column.size = (
                    labels.split_size("n=" + text.split("(")[0])[1]
                    if cells[column.position].first.decimals == 3
                    else cells[column.position].first.value
                )
        return True

    def _study_size(self, n: float | None) -> float:
        if n is not None and (isinstance(n, bool) or not hasattr(n, "__float__") or not n > 0):
            raise CMLEError(f"n must be the study's whole size, or inf for a census, not {n!r}.")
        overall = [column.size for column in self.columns if not column.subgroup and column.size]
        self.tabled, source = (overall[0] if overall else n), "as given" if n else "from the table"
        sizes = {column.subgroup: column.size for column in self.columns if column.subgroup}
        skipped = any(column.size for column in self.passed)
        if self.tabled is None and len(sizes) > 1 and all(sizes.values()) and not skipped:
            conditions = [parse_condition(subgroup.replace("{}", "x")) for subgroup in sizes]
            if len({frozenset(c.variable for c in condition) for condition in conditions}) == 1:
                self.tabled, source = sum(filter(None, sizes.values())), "the sum of the groups"
        size = n or self.tabled
        if size is None:
            raise CMLEError("The table does not give the study's whole size. Pass it as n=.")
        self.reading.understood.append(["study size", f"{size:.10g}, {source}"])
        return float(size)

    def _describe_column(self, column: Column, like: Summary) -> None:
        meaning = f"{column.variable} where " * bool(column.variable) + (
            column.subgroup or "everyone"
        )
        if not column.subgroup:
            column.size = column.size or self.tabled
        elif column.size and self.tabled and self.tabled < math.inf and "{}" not in column.subgroup:
            share = Number("proportion", Printed(column.size / self.tabled, 0))
            self._add(like._replace(form=column.form), column.subgroup, "", share, exact=True)
            meaning += f", which is {share.printed.value:.1%} of the study"
        self.reading.understood.append([f"column {column.name}".strip(), meaning])

    def _read_row(self, row: Row, siblings: list[Row], like: Summary) -> None:
        (name, hints), (parent, parent_hints) = map(labels.split_hints, row[:2])
        shown = ": ".join(filter(None, map(plain, (row.parent, row.label))))
        keys = [shown, f"{parent}: {name}" * bool(parent), *_spellings(row.label, name)]
        parent_keys = _spellings(row.parent, parent)
        own, inherited = self.variables.get(*keys), self.variables.get(*parent_keys)
        for_row = {arg: lookup.get(*keys, *parent_keys) for arg, lookup in self.for_rows.items()}
        for_row = {argument: value for argument, value in for_row.items() if value is not ...}
        absent = self._is_absent(row) or "geometric" in shown.casefold()
        if own is None or (own is ... and (inherited is None or absent)):
            return self.reading.understood.append([shown, "ignored"])
        if not all(
            isinstance(entry, str) for entry in (own, inherited) if entry not in (..., None)
        ):
            raise CMLEError(f"variables must map {shown!r} to a column or a condition, as text.")
        cells, found = self._cells(row), dict[str, None]()
        sized = [is_share(cells[c.position], c.size) for c in self.columns if c.position in cells]
        counted = bool(parent and name and not hints) or all(sized)
        for column in self.columns:
            cell = cells.get(column.position)
            if cell is None or (column.hints == {"count"} and self._has_sibling(column)):
                continue
            evidence = Evidence(
                column.hints | (hints or parent_hints), self.notes, for_row, self.for_table, counted
            )
            try:
                for number in interpret(cell, list(cells.values()), evidence):
                    is_level = number.statistic in ("count", "proportion")
                    subject = _subject(own, inherited, name, parent, is_level)
                    exact = False
                    if number.statistic == "count":
                        number, exact = self._divide(cell, column, cells, siblings)
                    subgroup = column.subgroup.replace("{}", format_name(subject))
                    added = self._add(
                        like._replace(form=column.form),
                        column.variable or subject,
                        subgroup,
                        number,
                        exact=exact,
                    )
                    with_se = " with se" if added.se else ""
                    found[f"{added.statistic}{with_se} of {added.variable}"] = None
            except CMLEError as error:
                text = row.cells[column.position].strip()
                raise CMLEError(
                    f"{text!r} in row {shown!r}, column {column.name!r}: {error}"
                ) from None
        if cells:
            self.reading.understood.append([shown, listing(list(found), 8)])
            self._warn_of_missing(row, shown, like.n)
        return None

    def _is_absent(self, row: Row) -> bool:
        return _is_missing_level(row) or (
            self.from_tableone and bool(row.parent) and row.label == "None"
        )

    def _has_sibling(self, column: Column) -> bool:
        return any(other is not column and other.name == column.name for other in self.columns)

    def _divide(
        self, cell: Cell, column: Column, cells: Cells, siblings: list[Row]
    ) -> tuple[Number, bool]:
        """A count as a proportion of those in its group who have a value; and whether exactly."""
        counts = [
            (self._cells(row, strict=False).get(column.position), self._is_absent(row))
            for row in siblings
        ]
        known = sum(c.first.value for c, absent in counts if c and not absent)
        absent = sum(c.first.value for c, absent in counts if c and absent)
        across = sum(
            cells[c.position].first.value
            for c in self.columns
            if c.subgroup and c.position in cells
        )
        total = cell.total
        if total is None and column.size and (cell.second is None or is_share(cell, column.size)):
            total = column.size - absent
        elif (
            total is None
            and len(counts) > 1
            and (is_share(cell, known) or is_share(cell, known + absent))
        ):
            total = known
        elif total is None and is_share(cell, across):  # the percentage runs along the row
            total = (column.size or 0) - absent
        elif total is None and cell.second is not None:
            return Number("proportion", as_proportion(cell.second)), False
        if not total or not 0 < total < math.inf:
            raise CMLEError(
                "the size of its group is not known. Put it in the header, as (n = 412)."
            )
        return Number("proportion", Printed(cell.first.value / total, 0)), True

    def _add(
        self, like: Summary, subject: str, subgroup: str, number: Number, *, exact: bool
    ) -> Summary:
        statistic, (value, decimals), se = number
        if not subject:
            raise CMLEError(
                "the row has no label. Give it one, or name the column's variable in groups."
            )
        if is_condition(subject) and statistic in ("mean", "proportion"):
            statistic, subject = "proportion", format_condition(parse_condition(subject))
        else:
            subject = parse_name(subject)
        factor = self.scale.get(subject, default=1)
        if (
            isinstance(factor, bool)
            or not isinstance(factor, int | float)
            or not 1e-9 <= factor <= 1e9
        ):
            raise CMLEError(f"scale must give {subject!r} a positive factor, not {factor!r}.")
        if factor != 1 and statistic != "proportion":
            value, se = float(f"{value * factor:.15g}"), se and se * factor
            decimals -= math.ceil(math.log10(factor) - 1e-9)
        summary = like._replace(
            statistic=statistic, variable=subject, subgroup=parse_condition(subgroup), value=value,
            decimals=None if exact else decimals, se=se,
        )  # fmt: skip
        summaries = self.reading.summaries
        if statistic == "se":  # a column of its own, to the right of the means
            if not summaries or summaries[-1].key != summary._replace(statistic="mean").key:
                raise CMLEError("a standard error must follow its mean. Write both as mean (SE).")
            summary = summaries.pop()._replace(se=summary.value)
        check_summary(summary)
        summaries.append(summary)
        return summary

    def _warn_of_missing(self, row: Row, shown: str, n: float) -> None:
        for column in self.passed:
            cell = parse_cell(row.cells[column.position], self.mark)
            if column.name.casefold().endswith("missing") and cell and cell.first.value > n / 10:
                warn(
                    f"{shown} is missing for {cell.first.value:g} of {n:g} rows, so its "
                    "summaries are less precise than n implies. Give them an `se`, or skip the row."
                )


def _spellings(label: str, name: str) -> list[str]:
    """As printed; without `mean (SD)`; without units too; and without a footnote's digit."""
    bare = re.split(r" ?[,(\[]", name)[0]
    return [text for text in (label, name, bare, bare.rstrip("⁰¹²³⁴⁵⁶⁷⁸⁹")) if text]


def _subject(own: Any, inherited: Any, name: str, parent: str, is_level: bool) -> str:
    """A column of the IPD, or a condition."""
    if own is not ...:
        return str(own)
    column = parent if inherited is ... else inherited
    if parent and name and is_level:
        return level_condition(parse_name(column), name)
    return name or column
