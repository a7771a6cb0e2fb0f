"""The data files of Stata, SPSS, SAS and R, and Parquet."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from cmlekit.errors import CMLEError, listing
from cmlekit.read.labelled import with_labels


def _blank_is_missing(frame: pd.DataFrame, described: dict[str, Any] | None = None) -> pd.DataFrame:
    """These formats write missing text as empty text. `described` are the variables' own labels."""
    frame = frame.mask(frame.isin([""]))
    if described := {name: text for name, text in (described or {}).items() if text}:
        frame.attrs["labels"] = described
    return frame


def _stata(path: Path, _: str | None) -> pd.DataFrame:
    with pd.read_stata(path, iterator=True, convert_categoricals=False) as reader:
        frame, sets = (
            _blank_is_missing(reader.read(), reader.variable_labels()),
            reader.value_labels(),
        )
        # Which set of labels each column uses has no public name in pandas.
        used = dict(zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=True))
    labels = {
        name: {int(code): text for code, text in sets.get(used[name], {}).items()} for name in frame
    }
    return with_labels(frame, labels, ordered=True)


def _spss(path: Path, _: str | None) -> pd.DataFrame:
    import pyreadstat

    frame, about = pyreadstat.read_sav(str(path))
    frame = _blank_is_missing(frame, about.column_names_to_labels)
    return with_labels(frame, about.variable_value_labels, ordered=False)


def _sas(path: Path, _: str | None) -> pd.DataFrame:
    import pyreadstat

    read: Any = pyreadstat.read_xport if path.suffix.lower() == ".xpt" else pyreadstat.read_sas7bdat
    frame, about = read(str(path))
    return _blank_is_missing(frame, about.column_names_to_labels)


def _r(path: Path, wanted: str | None) -> pd.DataFrame:
    import rdata

    def days(values: Any, _: Any) -> Any:
        return pd.to_datetime(pd.Series(values, dtype=float), unit="D").to_numpy()

    def seconds(values: Any, _: Any) -> Any:
        return pd.to_datetime(pd.Series(values, dtype=float), unit="s").to_numpy()

    classes: Any = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": days, "POSIXct": seconds}
    with warnings.catch_warnings():  # of classes such as tibble's, which are data frames too
        warnings.simplefilter("ignore")
        single = path.suffix.lower() == ".rds"
        found = (rdata.read_rds if single else rdata.read_rda)(
            path, constructor_dict=classes, default_encoding="utf-8"
        )
    frames = {
        str(k): v
        for k, v in ({wanted: found} if single else found).items()
        if isinstance(v, pd.DataFrame)
    }
    chosen = [name for name in frames if single or wanted in (None, name)]
    if len(chosen) != 1:
        raise CMLEError(
            f"{path.name} holds the R data frames {listing(list(frames))}. Choose one with sheet=."
            if frames
            else f"{path.name} is an R file with no data frame. Save one with saveRDS."
        )
    return frames[chosen[0]].rename(columns=str).reset_index(drop=True)


READERS: dict[str, Callable[[Path, str | None], pd.DataFrame]] = {
    ".dta": _stata,
    **dict.fromkeys((".sav", ".zsav"), _spss),
    **dict.fromkeys((".sas7bdat", ".xpt"), _sas),
    **dict.fromkeys((".rds", ".rdata", ".rda"), _r),
    **dict.fromkeys((".parquet", ".pq"), lambda path, _: pd.read_parquet(path)),
}


def read_package_file(path: Path, sheet: str | None) -> pd.DataFrame:
    try:
        return READERS[path.suffix.lower()](path, sheet)
    except CMLEError:
        raise
    except ImportError as error:
        raise CMLEError(
            f"Reading {path.suffix} files (R, SPSS, SAS or Parquet) needs cmlekit's `formats` "
            "extra: pip install pyreadstat pyarrow rdata."
        ) from error
    except PermissionError as error:
        raise CMLEError(
            f"{path.name} cannot be opened: permission denied. Ask its owner."
        ) from error
    except Exception as error:  # each library has its own errors for a damaged file
        raise CMLEError(
            f"{path.name} is not a readable {path.suffix} file ({error}). Export it again."
        ) from error
