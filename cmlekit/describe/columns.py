"""The columns of the individual data: finding them, and keeping the complete rows."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmlekit.errors import CMLEError, suggest, warn

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_NUMERIC_KINDS = ("integer", "floating", "mixed-integer-float", "boolean", "decimal")


class _Snapshot(pd.DataFrame):
    """Our own view of the caller's data. Nothing changes it, so it can remember its arrays."""

    @cached_property
    def arrays(self) -> dict[str, NDArray[Any] | None]:
        return {}


def require_frame(data: object) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame):
        raise CMLEError(
            f"The individual data must be a pandas DataFrame, not a {type(data).__name__}. "
            "Read a file with read_table, or convert with .to_pandas()."
        )
    return data


def require_columns(data: pd.DataFrame, names: Iterable[str], where: str = "") -> None:
    columns = data.columns
    for name in names:
        if name not in columns:
            raise CMLEError(f"The data has no column {name!r}{where}. {suggest(name, columns)}")
        if not columns.is_unique and (columns == name).sum() > 1:
            raise CMLEError(f"The data has two columns named {name!r}. Rename or drop one.")


def _numbers(data: pd.DataFrame, name: str) -> NDArray[Any] | None:
    known = data.arrays if isinstance(data, _Snapshot) else {}
    if name not in known:
        column = data[name]
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            known[name] = column.to_numpy()
        elif column.dtype.kind in "biuf" or pd.api.types.infer_dtype(column) in _NUMERIC_KINDS:
            known[name] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            known[name] = None
    return known[name]


def is_numeric(data: pd.DataFrame, name: str) -> bool:
    return _numbers(data, name) is not None


def numeric_values(data: pd.DataFrame, name: str) -> NDArray[np.float64]:
    """Not to be written to: it may be the caller's own memory."""
    values = _numbers(data, name)
    if values is None:
        raise CMLEError(
            f"Column {name!r} must be numeric here, but holds {data[name].iloc[0]!r}. Convert it "
            "to numbers, or use a comparison with one of its levels."
        )
    return values.astype(float, copy=False)


def formula_values(data: pd.DataFrame, name: str, *, as_float: bool) -> NDArray[Any]:
    """Truth values keep their logic, and whole numbers name their levels without a point."""
    values = _numbers(data, name)
    if values is not None and values.dtype.kind == "b":
        return values
    if not as_float and data[name].dtype.kind in "iu":
        return np.asarray(data[name].to_numpy(dtype=np.int64))
    return numeric_values(data, name)


def complete_rows(data: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The rows with a value in every named column, safe from later changes to `data`."""
    names = list(dict.fromkeys(names))
    require_columns(data, names)
    snapshot = _Snapshot((data if _COPY_ON_WRITE else data[names]).copy(deep=False))
    missing = {}
    for name in names:
        values = _numbers(snapshot, name)
        if values is None:
            missing[name] = snapshot[name].isna().to_numpy()
        elif values.dtype.kind == "f" and not np.isfinite(values).all():
            if np.isinf(values).any():
                row = data.index[int(np.isinf(values).argmax())]
                raise CMLEError(f"Column {name!r} is infinite in row {row}. Correct or drop it.")
            missing[name] = np.isnan(values)
    counts = ", ".join(f"{name}: {mask.sum()}" for name, mask in missing.items() if mask.any())
    if counts:
        dropped = np.logical_or.reduce(list(missing.values()))
        snapshot = _Snapshot(data.loc[~dropped, names])
        if len(snapshot):
            warn(f"Dropped {dropped.sum()} of {len(data)} rows with missing values ({counts}).")
    if not len(snapshot):
        raise CMLEError(
            f"The data has no complete rows (missing: {counts or 'all'}). Leave out the columns "
            "that are mostly empty, or check how the file was read."
        )
    return snapshot
