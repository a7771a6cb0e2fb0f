"""Summaries computed from rows: who is in a subgroup, and the value of a statistic."""

import operator
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmlekit.describe.columns import (
    as_levels,
    is_numeric,
    is_time,
    level_numbers,
    missing_values,
    numeric_values,
    value_labels,
)
from cmlekit.describe.grammar import Comparison, Condition, Quantile, format_condition
from cmlekit.describe.summary import Summary
from cmlekit.errors import CMLEError, Unlike, suggest
from cmlekit.read.numbers import format_number, parse_number

OPERATORS: dict[str, Callable[..., NDArray[np.bool_]]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


class _Levels(NamedTuple):
    """Each level's number. `numeric`: they mean something, as 0 and 1 for no and yes do."""

    values: dict[str, float]
    ordered: bool
    numeric: bool


class Observations:
    """The rows, with every column as numbers: text is held as the codes of its levels.

    A missing value is filled with another row's, so that arithmetic stays finite; `present` says
    which rows count.
    """

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data
        self.arrays: dict[str, NDArray[Any]] = {}
        self._levels: dict[str, _Levels] = {}
        self._missing: dict[str, NDArray[np.bool_]] = {}
        self._quantiles: dict[tuple[str, float], float] = {}

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self.arrays:
            values, missing = self._as_numbers(name), missing_values(self.data, name)
            if missing is not None:
                self._missing[name] = missing
                values = np.where(missing, 0 if missing.all() else values[missing.argmin()], values)
            self.arrays[name] = values
        return self.arrays[name]

    def _as_numbers(self, name: str) -> NDArray[Any]:
        if is_numeric(self.data, name):
            return numeric_values(self.data, name)
        column = as_levels(self.data[name]).cat
        numbers = level_numbers(column.categories, value_labels(self.data, name))
        if not pd.api.types.is_numeric_dtype(column.categories):
            values = range(len(column.categories)) if numbers is None else numbers
            levels = dict(zip(map(str, column.categories), values, strict=True))
            self._levels[name] = _Levels(levels, bool(column.ordered), numbers is not None)
        return np.asarray(
            column.codes if numbers is None else np.array([*numbers, np.nan])[column.codes]
        )

    def present(self, names: Iterable[str]) -> NDArray[np.bool_] | None:
        """The rows that have all these columns, or None if every row does."""
        gaps = [self._missing[n] for n in names if self[n] is not None and n in self._missing]
        return ~np.logical_or.reduce(gaps) if gaps else None

    def known(self, name: str) -> NDArray[Any]:
        """A numeric column without its missing values."""
        present = self.present([name])
        return self.numbers(name) if present is None else self.numbers(name)[present]

    def levels(self, name: str) -> dict[str, float] | None:
        """Each level, and its value in the column's array. None for a numeric column."""
        self[name]
        return self._levels[name].values if name in self._levels else None

    def numbers(self, name: str) -> NDArray[Any]:
        levels = self.levels(name)
        if levels is not None and not self._levels[name].numeric:
            example = format_condition((Comparison(name, "==", next(iter(levels), "")),))
            raise CMLEError(
                f"column {name!r} holds text, not numbers. Use a proportion such as {example}."
            )
        return self[name]

    def quantile(self, name: str, p: float) -> float:
        """Interpolated between order statistics, as NumPy and R do by default."""
        if (name, p) not in self._quantiles:
            values = self.known(name)
            index, fraction = divmod(p * (len(values) - 1), 1)
            parts = np.partition(values, int(index))[int(index) :]
            step = parts[1:].min() - parts[0] if fraction else 0.0
            self._quantiles[name, p] = float(parts[0] + fraction * step)
        return self._quantiles[name, p]

    def threshold(self, comparison: Comparison) -> float:
        """The number that the column's array is compared with."""
        name, sign, value = comparison
        if isinstance(value, Quantile):
            return self.quantile(name, value.p)
        levels = self.levels(name)
        if levels is None:
            return self._number(name, value) if isinstance(value, str) else value
        text = value if isinstance(value, str) else format_number(value)
        if sign not in ("==", "!=") and not (
            self._levels[name].ordered or self._levels[name].numeric
        ):
            raise CMLEError(f"column {name!r} holds unordered text. Compare it with == or !=.")
        if text not in levels and not isinstance(value, str):  # a level may go by its code
            labels = value_labels(self.data, name)
            if labels.get(value) in levels:
                return levels[labels[value]]
            if self._levels[name].numeric and (sign not in ("==", "!=") or not labels):
                return value
        if text not in levels:
            raise Unlike(
                f"column {name!r} has no rows with level {text!r}. {suggest(text, levels)}"
            )
        return levels[text]

    def _number(self, name: str, text: str) -> float:
        """Text that a numeric column is compared with: a number, a code's label, or a date."""
        codes = {label: code for code, label in value_labels(self.data, name).items()}
        number = codes.get(text, {"True": 1.0, "False": 0.0}.get(text, parse_number(text)))
        if number is None and is_time(self.data[name]) and re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            number = (pd.to_datetime(text, errors="coerce") - pd.Timestamp(0)) / pd.Timedelta(
                days=1
            )
        if number is None or pd.isna(number):
            raise CMLEError(
                f"column {name!r} is numeric, so compare it with a number, not {text!r}."
            )
        return float(number)

    def mask(self, condition: Condition) -> NDArray[np.bool_]:
        present = self.present(comparison.variable for comparison in condition)
        result = np.ones(len(self.data), dtype=bool) if present is None else present
        for comparison in condition:
            compare = OPERATORS[comparison.operator]
            result &= compare(self[comparison.variable], self.threshold(comparison))
        return result

    def subject(self, summary: Summary) -> NDArray[Any]:
        """What the summary describes, in every row."""
        return self.mask(summary.event) if summary.event else self.numbers(summary.variable)

    def members(self, summary: Summary) -> NDArray[Any]:
        """What the summary describes, in the rows of its subgroup that have it."""
        values, present = self.subject(summary), self.present(summary.variables)
        if present is None and not summary.subgroup:
            return values
        inside = self.mask(summary.subgroup)
        return values.compress(inside if present is None else inside & present)

    def statistic(self, summary: Summary) -> float:
        """NaN when the subgroup has too few rows."""
        return statistic_of(summary, self.members(summary))


def statistic_of(summary: Summary, values: NDArray[Any]) -> float:
    spread = summary.statistic in ("sd", "variance")
    if len(values) <= spread:
        return np.nan
    if spread:
        return float(values.std(ddof=1) ** (1 if summary.statistic == "sd" else 2))
    p = summary.quantile
    return float(values.mean() if p is None else np.quantile(values, p))
