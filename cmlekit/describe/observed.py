"""Summaries computed from rows: who is in a subgroup, and the value of a statistic."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmlekit.describe.columns import is_numeric, missing_values, numeric_values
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


class Observations:
    """The rows, with every column as numbers: text is held as the codes of its levels.

    A missing value is filled with another row's, so that arithmetic stays finite; `present` says
    which rows count.
    """

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data
        self.arrays: dict[str, NDArray[Any]] = {}
        self._levels: dict[str, tuple[list[Any], bool]] = {}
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
        column = self.data[name].astype("category").cat
        levels = list(column.categories)
        if pd.api.types.is_numeric_dtype(column.categories):
            return np.array([*levels, np.nan], dtype=float)[column.codes]
        self._levels[name] = levels, bool(column.ordered)
        return np.asarray(column.codes)

    def present(self, names: Iterable[str]) -> NDArray[np.bool_] | None:
        """The rows that have all these columns, or None if every row does."""
        gaps = [self._missing[n] for n in names if self[n] is not None and n in self._missing]
        return ~np.logical_or.reduce(gaps) if gaps else None

    def known(self, name: str) -> NDArray[Any]:
        """A numeric column without its missing values."""
        present = self.present([name])
        return self.numbers(name) if present is None else self.numbers(name)[present]

    def levels(self, name: str) -> list[Any] | None:
        """None for a numeric column."""
        self[name]
        return self._levels[name][0] if name in self._levels else None

    def numbers(self, name: str) -> NDArray[Any]:
        levels = self.levels(name)
        if levels is not None:
            example = format_condition((Comparison(name, "==", str(levels[0])),))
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
            number = parse_number(value) if isinstance(value, str) else value
            if number is None:
                raise CMLEError(
                    f"column {name!r} is numeric, so compare it with a number, not {value!r}."
                )
            return number
        text, texts = (
            value if isinstance(value, str) else format_number(value),
            list(map(str, levels)),
        )
        if sign not in ("==", "!=") and not self._levels[name][1]:
            raise CMLEError(f"column {name!r} holds unordered text. Compare it with == or !=.")
        if text not in texts:
            raise Unlike(f"column {name!r} has no rows with level {text!r}. {suggest(text, texts)}")
        return texts.index(text)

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
