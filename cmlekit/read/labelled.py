"""Stata's and SPSS's value labels. A column keeps both its codes and its labels."""

import operator
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype, take

_MISSING = re.compile(
    r"refus|know|missing|applicable|answer|respon|\b(dk|na|n/a)\b|skip|blank", re.IGNORECASE
)


def means_missing(label: str) -> bool:
    return bool(_MISSING.search(label))


class LabelledDtype(ExtensionDtype):
    """Numbers of which only a few have labels, such as 999 for Refused or a top code."""

    name, type, kind, na_value = "labelled", np.float64, "f", np.nan
    _metadata, _is_numeric = ("labels",), True

    def __init__(self, labels: Sequence[tuple[float, str]] = ()) -> None:
        self.labels = tuple(labels)

    @classmethod
    def construct_array_type(cls) -> Any:
        return LabelledArray

    def _get_common_dtype(self, dtypes: list[Any]) -> Any:
        return np.dtype(float) if all(each.kind in "iuf" for each in dtypes) else None


class LabelledArray(ExtensionArray):
    """Floats in every way, except that they can be compared with a label too."""

    __array_priority__ = 1000

    def __init__(self, values: Any, dtype: LabelledDtype) -> None:
        self._values, self._dtype = np.asarray(values, dtype=float), dtype

    @property
    def dtype(self) -> LabelledDtype:
        return self._dtype

    @property
    def nbytes(self) -> int:
        return self._values.nbytes

    def _coded(self, value: Any) -> Any:
        if isinstance(value, str):
            return next((code for code, label in self._dtype.labels if label == value), np.nan)
        return np.nan if value is None or value is pd.NA else value

    @classmethod
    def _from_sequence(
        cls, scalars: Any, *, dtype: Any = None, copy: bool = False
    ) -> "LabelledArray":
        dtype = dtype or getattr(scalars, "_dtype", LabelledDtype())
        return cls(np.array(scalars, dtype=float), dtype)

    @classmethod
    def _from_factorized(cls, values: Any, original: "LabelledArray") -> "LabelledArray":
        return cls(values, original.dtype)

    @classmethod
    def _concat_same_type(cls, parts: Sequence["LabelledArray"]) -> "LabelledArray":
        return cls(np.concatenate([part._values for part in parts]), parts[0].dtype)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, key: Any) -> Any:
        found = self._values[pd.api.indexers.check_array_indexer(self, key)]
        return LabelledArray(found, self._dtype) if np.ndim(found) else found

    def __setitem__(self, key: Any, value: Any) -> None:
        self._values[pd.api.indexers.check_array_indexer(self, key)] = self._coded(value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self._values, dtype=dtype, copy=copy)

    def __arrow_array__(self, type: Any = None) -> Any:
        import pyarrow

        return pyarrow.array(self._values, type, from_pandas=True)

    def isna(self) -> Any:
        return np.isnan(self._values)

    def isin(self, values: Any) -> Any:
        return np.isin(self._values, [*map(self._coded, values)])

    def copy(self) -> "LabelledArray":
        return LabelledArray(self._values.copy(), self._dtype)

    def take(
        self, indices: Any, *, allow_fill: bool = False, fill_value: Any = None
    ) -> "LabelledArray":
        taken = take(
            self._values, indices, allow_fill=allow_fill, fill_value=self._coded(fill_value)
        )
        return LabelledArray(taken, self._dtype)

    def value_counts(self, dropna: bool = True) -> Any:
        return pd.Series(self._values).value_counts(dropna=dropna, sort=False)

    def _reduce(
        self, name: str, *, skipna: bool = True, keepdims: bool = False, **options: Any
    ) -> Any:
        result = getattr(pd.Series(self._values), name)(skipna=skipna, **options)
        return np.array([result]) if keepdims else result

    def _quantile(self, qs: Any, interpolation: str) -> Any:
        return pd.Series(self._values).quantile(qs, interpolation).to_numpy()

    def __neg__(self) -> Any:
        return -self._values


def _delegate(apply: Callable[[Any, Any], Any]) -> Callable[[LabelledArray, Any], Any]:
    def method(self: LabelledArray, other: Any) -> Any:
        if isinstance(other, pd.Series | pd.DataFrame | pd.Index):
            return NotImplemented
        return apply(self._values, np.asarray(self._coded(other)))

    return method


for _name in (
    "eq",
    "ne",
    "lt",
    "le",
    "gt",
    "ge",
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
):
    _apply = getattr(operator, _name)
    setattr(LabelledArray, f"__{_name}__", _delegate(_apply))
    if len(_name) > 2:
        setattr(LabelledArray, f"__r{_name}__", _delegate(lambda a, b, apply=_apply: apply(b, a)))  # type: ignore[misc]


def with_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], *, ordered: bool
) -> pd.DataFrame:
    """A column whose every value has a label is a category, in the order of its codes."""
    kept = {}
    for name, given in labels.items():
        if not given or name not in frame:
            continue
        present = sorted(frame[name].dropna().unique())
        repeats = Counter(label for code, label in given.items() if code in present)
        own = {
            code: f"{label} [{code:g}]"
            if repeats[label] > 1 and not isinstance(code, str)
            else str(label)
            for code, label in given.items()
        }
        numbered = {float(code): label for code, label in own.items() if not isinstance(code, str)}
        if present and all(code in own for code in present):
            levels = list(dict.fromkeys(own[code] for code in present))
            frame[name] = pd.Categorical(frame[name].map(own), levels, ordered=ordered)
            kept[name] = numbered
        elif frame[name].dtype.kind not in "iuf":
            frame[name] = frame[name].replace(own)
        elif any(code in own for code in present):
            values = frame[name].astype(str) if frame[name].dtype == np.float32 else frame[name]
            frame[name] = LabelledArray(
                values.astype(float), LabelledDtype(tuple(numbered.items()))
            )
    if kept:
        frame.attrs["value_labels"] = kept
    return frame
