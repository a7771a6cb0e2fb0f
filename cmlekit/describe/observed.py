"""Summaries computed from rows: who is in a subgroup, and the value of a statistic."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmlekit.describe.columns import is_numeric, numeric_values
from cmlekit.describe.grammar import Comparison, Condition, Quantile, format_condition
from cmlekit.describe.summary import Summary
from cmlekit.errors import CMLEError, suggest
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
    """Complete rows, with every column as numbers: text is held as the codes of its levels."""

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data
        self.arrays: dict[str, NDArray[Any]] = {}
        self._levels: dict[str, tuple[list[Any], bool]] = {}
        self._quantiles: dict[tuple[str, float], float] = {}

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self.arrays:
            if is_numeric(self.data, name):
                self.arrays[name] = numeric_values(self.data, name)
            else:
                column = self.data[name].astype("category").cat
                levels = list(column.categories)
                if pd.api.types.is_numeric_dtype(column.categories):
                    self.arrays[name] = np.array(levels, dtype=float)[column.codes]
                else:
                    self.arrays[name] = column.codes.to_numpy()
                    self._levels[name] = levels, bool(column.ordered)
        return self.arrays[name]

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
            values = self.numbers(name)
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
            raise CMLEError(
                f"column {name!r} has no rows with level {text!r}. {suggest(text, texts)}"
            )
        return texts.index(text)

    def mask(self, condition: Condition) -> NDArray[np.bool_]:
        result = np.ones(len(self.data), dtype=bool)
        for comparison in condition:
            compare = OPERATORS[comparison.operator]
            result &= compare(self[comparison.variable], self.threshold(comparison))
        return result

    def subject(self, summary: Summary) -> NDArray[Any]:
        """What the summary describes, in every row."""
        return self.mask(summary.event) if summary.event else self.numbers(summary.variable)

    def statistic(self, summary: Summary) -> float:
        """NaN when the subgroup has too few rows."""
        values = self.subject(summary)
        if summary.subgroup:
            values = values[self.mask(summary.subgroup)]
        spread = summary.statistic in ("sd", "variance")
        if len(values) <= spread:
            return np.nan
        if spread:
            return float(values.std(ddof=1) ** (1 if summary.statistic == "sd" else 2))
        p = summary.quantile
        return float(values.mean() if p is None else np.quantile(values, p))
