"""The one door for the individual data's columns: however stored, they become the same numbers."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmlekit.errors import CMLEError, listing, suggest, warn
from cmlekit.read.labelled import LabelledDtype, means_missing

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_NUMERIC_KINDS = ("integer", "floating", "mixed-integer-float", "boolean", "decimal")
_TIME_KINDS = ("date", "datetime", "datetime64", "timedelta", "timedelta64")
_PAIRS = (("no", "yes"), ("n", "y"), ("false", "true"), ("0", "1"))
_DAY = pd.Timedelta(days=1)


class _Snapshot(pd.DataFrame):
    """Our own view of the caller's data. Nothing changes it, so it can remember its arrays.

    `kept` marks its rows among the caller's, if any were dropped.
    """

    kept: NDArray[np.bool_] | None = None

    @cached_property
    def arrays(self) -> dict[str, NDArray[Any] | None]:
        return {}


def require_frame(data: Any) -> pd.DataFrame:
    """A pandas frame, also from polars or Arrow."""
    if isinstance(data, pd.DataFrame):
        return data
    library = type(data).__module__.partition(".")[0]
    data = data.collect() if library == "polars" and hasattr(data, "collect") else data
    if library in ("polars", "pyarrow") and hasattr(data, "schema"):
        try:
            return pd.DataFrame(data.to_pandas())
        except ImportError as error:
            raise CMLEError("A polars frame needs pyarrow: pip install pyarrow.") from error
    raise CMLEError(
        f"The individual data must be a pandas DataFrame, or a polars or Arrow one, not a "
        f"{type(data).__name__}. Read a file with read_table."
    )


def require_columns(data: pd.DataFrame, names: Iterable[str], where: str = "") -> None:
    columns = data.columns
    for name in names:
        if name not in columns:
            dotted = [c for c in columns if str(c).startswith(f"{name}.")]
            hint = f"Write `{dotted[0]}` in backticks." if dotted else suggest(name, columns)
            raise CMLEError(f"The data has no column {name!r}{where}. {hint}")
        if not columns.is_unique and (columns == name).sum() > 1:
            raise CMLEError(f"The data has two columns named {name!r}. Rename or drop one.")


def _as_written(values: NDArray[Any]) -> NDArray[np.float64]:
    """A float32 5.7 is 5.7: the shortest decimal that it stands for, and not 5.6999998."""
    wide, least = values.astype(float), np.finfo(values.dtype).precision
    with np.errstate(all="ignore"):
        magnitude = np.nan_to_num(np.floor(np.log10(np.abs(wide))), neginf=0, posinf=0)
        for digits in (least + 2, least + 1, least):
            shift = digits - 1 - magnitude
            up, down = 10.0 ** np.maximum(shift, 0), 10.0 ** np.maximum(-shift, 0)
            short = np.round(values.astype(float) * up / down) * down / up
            wide = np.where(short.astype(values.dtype) == values, short, wide)
    return np.where(values == np.round(values), values, wide)


def is_time(column: "pd.Series[Any]") -> bool:
    kind = column.dtype.kind
    if kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        return pd.api.types.infer_dtype(column) in _TIME_KINDS
    return kind in "mM"


def as_times(column: "pd.Series[Any]") -> "pd.Series[Any]":
    if column.dtype.kind == "m" or "timedelta" in pd.api.types.infer_dtype(column):
        return pd.to_timedelta(column)
    return (
        column
        if isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) and column.dtype.kind == "M"
        else pd.to_datetime(column.astype(object))
    )


def as_numbers(column: "pd.Series[Any]") -> NDArray[Any] | None:
    """Truth values, whole numbers or float64; days since 1970 for a date; None for levels."""
    dtype = column.dtype
    stored = getattr(dtype, "numpy_dtype", dtype)
    if isinstance(stored, np.dtype) and stored.kind == "f" and stored.itemsize < 8:
        return _as_written(column.to_numpy(dtype=stored, na_value=np.nan))
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return column.to_numpy()
    if dtype.kind in "biuf" or pd.api.types.infer_dtype(column) in _NUMERIC_KINDS:
        return column.to_numpy(dtype=float, na_value=np.nan)
    if not is_time(column):
        return None
    times = as_times(column)
    since = times if times.dtype.kind == "m" else times.dt.tz_localize(None) - pd.Timestamp(0)
    return np.asarray((since / _DAY).to_numpy(dtype=float, na_value=np.nan))


def _numbers(data: pd.DataFrame, name: str) -> NDArray[Any] | None:
    known = data.arrays if isinstance(data, _Snapshot) else {}
    if name not in known:
        known[name] = as_numbers(data[name])
    return known[name]


def as_levels(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """A pandas category, from text of any kind or from Arrow's own."""
    if isinstance(column.dtype, pd.ArrowDtype) and hasattr(column.dtype.pyarrow_dtype, "ordered"):
        import pyarrow

        return pd.Series(
            pyarrow.chunked_array(column).to_pandas().array, column.index, name=column.name
        )
    return column.astype("category")


def level_numbers(levels: "pd.Index[Any]", labels: dict[float, str]) -> list[float] | None:
    """What each level stands for in arithmetic: itself, 0 and 1 for no and yes, or its code."""
    if (numbers := as_numbers(pd.Series(levels))) is not None:
        return list(numbers.astype(float))
    words = [str(level).strip().casefold() for level in levels]
    for pair in _PAIRS:
        if set(words) <= set(pair) and len(set(words)) == len(words):
            return [float(pair.index(word)) for word in words]
    codes = {label: float(code) for code, label in labels.items()}
    return [codes[level] for level in levels] if all(level in codes for level in levels) else None


def value_labels(data: pd.DataFrame, name: str) -> dict[float, str]:
    """The labels of a column's codes, as `read_table` keeps them."""
    dtype = data[name].dtype
    return dict(
        dtype.labels
        if isinstance(dtype, LabelledDtype)
        else data.attrs.get("value_labels", {}).get(name, {})
    )


def is_numeric(data: pd.DataFrame, name: str) -> bool:
    return _numbers(data, name) is not None


def numeric_values(data: pd.DataFrame, name: str) -> NDArray[np.float64]:
    """Not to be written to: it may be the caller's own memory."""
    values = _numbers(data, name)
    if values is not None:
        return values.astype(float, copy=False)
    column = as_levels(data[name]).cat.remove_unused_categories().cat
    numbers = level_numbers(column.categories, value_labels(data, name))
    if numbers is None:
        raise CMLEError(
            f"Column {name!r} must be numeric here, but holds {data[name].iloc[0]!r}. Convert it "
            "to numbers, or use a comparison with one of its levels."
        )
    return np.asarray(np.array([*numbers, np.nan])[column.codes])


def formula_values(data: pd.DataFrame, name: str) -> NDArray[Any]:
    """Truth values and whole numbers stay so, and name their levels without a point."""
    values = _numbers(data, name)
    if values is not None and values.dtype.kind in "biu":
        return values
    if data[name].dtype.kind in "iu":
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
    snapshot.attrs = data.attrs
    missing = {n: mask for n in needed if (mask := missing_values(snapshot, n)) is not None}
    counts = ", ".join(f"{name}: {mask.sum()}" for name, mask in missing.items())
    if missing:
        dropped = np.logical_or.reduce(list(missing.values()))
        snapshot = _Snapshot(data.loc[~dropped, kept])
        snapshot.kept, snapshot.attrs = ~dropped, data.attrs
        if len(snapshot):
            message = f"Dropped {dropped.sum()} of {len(data)} rows with missing values ({counts})."
            warn(message + _lost_outside(missing, own, dropped))
    if not len(snapshot):
        raise CMLEError(
            f"The data has no complete rows (missing: {counts or 'all'}). Leave out the columns "
            "that are mostly empty, or check how the file was read."
        )
    for name in (
        n for n, dtype in snapshot.dtypes.items() if isinstance(dtype, LabelledDtype) and n in kept
    ):
        _warn_of_missing_codes(snapshot, str(name))
    return snapshot


def _warn_of_missing_codes(data: pd.DataFrame, name: str) -> None:
    for code, label in value_labels(data, name).items():
        if means_missing(label) and (count := np.sum(numeric_values(data, name) == code)):
            warn(
                f"Column {name!r} is {code:g}, labelled {label!r}, in {count} rows, and that is "
                f"taken as a number. If it means missing, use data[data[{name!r}] != {code:g}]."
            )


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
