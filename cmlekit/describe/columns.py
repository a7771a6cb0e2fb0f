"""The columns of the individual data: finding them, and keeping the complete rows."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmlekit.errors import CMLEError, listing, suggest, warn

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_NUMERIC_KINDS = ("integer", "floating", "mixed-integer-float", "boolean", "decimal")


class _Snapshot(pd.DataFrame):
    """Our own view of the caller's data. Nothing changes it, so it can remember its arrays.

    `kept` marks its rows among the caller's, if any were dropped.
    """

    kept: NDArray[np.bool_] | None = None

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


def value_labels(data: pd.DataFrame, name: str) -> dict[float, str]:
    """The labels of a numeric column's codes, as `read_table` keeps them."""
    return dict(data.attrs.get("value_labels", {}).get(name, {}))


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


def missing_values(data: pd.DataFrame, name: str) -> NDArray[np.bool_] | None:
    """None if every row has a value."""
    values = _numbers(data, name)
    if values is None:
        missing = data[name].isna().to_numpy()
        return missing if missing.any() else None
    if values.dtype.kind != "f" or np.isfinite(values).all():
        return None
    if np.isinf(values).any():
        row = data.index[int(np.isinf(values).argmax())]
        raise CMLEError(f"Column {name!r} is infinite in row {row}. Correct or drop it.")
    return np.isnan(values)


def complete_rows(
    data: pd.DataFrame,
    names: Iterable[str],
    also: Iterable[str] = (),
    optional: Iterable[str] = (),
) -> _Snapshot:
    """The rows with a value in `names` and `also`, safe from later changes to `data`.

    `also` are outside the model. `optional` columns are kept whether or not they are complete.
    """
    own = list(dict.fromkeys(names))
    needed = list(dict.fromkeys([*own, *also]))
    kept = list(dict.fromkeys([*needed, *optional]))
    require_columns(data, kept)
    snapshot = _Snapshot((data if _COPY_ON_WRITE else data[kept]).copy(deep=False))
    missing = {n: mask for n in needed if (mask := missing_values(snapshot, n)) is not None}
    counts = ", ".join(f"{name}: {mask.sum()}" for name, mask in missing.items())
    if missing:
        dropped = np.logical_or.reduce(list(missing.values()))
        snapshot = _Snapshot(data.loc[~dropped, kept])
        snapshot.kept = ~dropped
        if len(snapshot):
            message = f"Dropped {dropped.sum()} of {len(data)} rows with missing values ({counts})."
            warn(message + _lost_outside(missing, own, dropped))
    if not len(snapshot):
        raise CMLEError(
            f"The data has no complete rows (missing: {counts or 'all'}). Leave out the columns "
            "that are mostly empty, or check how the file was read."
        )
    return snapshot


def _lost_outside(missing: dict[str, NDArray[np.bool_]], own: list[str], dropped: Any) -> str:
    unusable = np.logical_or.reduce([mask & (name in own) for name, mask in missing.items()])
    outside = [name for name, mask in missing.items() if (mask & ~unusable).any()]
    if not outside:
        return ""
    return (
        f" Of these, {np.sum(dropped & ~unusable)} lack only {listing(outside)}, outside the "
        "model, and the efficiencies do not count that loss. Use method='robust', which keeps "
        "them, or leave it out of the shift and the summaries, as with "
        f"summaries.drop({outside!r})."
    )
