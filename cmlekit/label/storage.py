"""Results on disk: netCDF that plain xarray opens, with no individual rows and nothing pickled.

Format 1 is the dataset with a `form` dimension for a comparison, plus the attributes
`cmlekit_format`, `cmlekit_kind`, `cmlekit_fits` (JSON: each fit's attributes and the order of its
labels) and `cmlekit_checksum`. Format 2 adds what a reader of format 1 would misread: degrees of
freedom, and the Cox model. A result that has neither is still written as format 1.
"""

import hashlib
import importlib
import io
import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from cmlekit.errors import CMLEError
from cmlekit.label.datasets import LABELLED_DIMS, text_array
from cmlekit.read.files import replacing
from cmlekit.read.grids import Source, existing_file

FORMAT = 2


def save(path: Source, kind: str, dataset: xr.Dataset, fits: Mapping[str, xr.Dataset]) -> None:
    described = {
        form: {
            "attrs": fit.attrs,
            **{dim: fit[dim].values.tolist() for dim in LABELLED_DIMS if dim in fit.dims},
        }
        for form, fit in fits.items()
    }
    version = 2 if "df" in dataset or dataset.attrs["family"] == "cox" else 1
    stored = dataset.assign_attrs(
        cmlekit_format=version, cmlekit_kind=kind, cmlekit_fits=json.dumps(described)
    )
    stored.attrs["cmlekit_checksum"] = _checksum(stored)
    for name, variable in stored.coords.items():  # xarray would write an empty text array as floats
        if not variable.size:
            stored.coords[name] = variable.dims, np.array([], dtype="U1")
    # HDF5 does not survive a failed write, so it only ever writes to memory.
    content = io.BytesIO()
    stored.to_netcdf(content, engine="h5netcdf")
    with replacing(path) as draft:
        draft.write_bytes(content.getvalue())


def _checksum(dataset: xr.Dataset) -> str:
    content = {str(name): variable.values.tolist() for name, variable in dataset.variables.items()}
    text = json.dumps([content, dataset.attrs["cmlekit_fits"]], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def load(path: Source) -> tuple[str, dict[str, xr.Dataset]]:
    """The kind of result, and each fit's dataset by form."""
    file = existing_file(path)
    damaged = f"{file.name} is damaged or is not a saved cmlekit result. Restore it, or fit again."
    try:
        content = io.BytesIO(file.read_bytes())
        for library in ("h5py", "h5netcdf"):
            importlib.import_module(library)
    except OSError as error:
        raise CMLEError(
            f"{file.name} cannot be opened: {error.strerror}. Check who may read it."
        ) from error
    except (ImportError, ValueError) as error:
        raise CMLEError(
            f"h5py or h5netcdf does not work here ({error}). Install them again: pip install -U "
            "h5py h5netcdf."
        ) from error
    try:
        stored = xr.load_dataset(content, engine="h5netcdf")
        version = int(stored.attrs["cmlekit_format"])
    except Exception as error:  # HDF5 reports damage through many kinds of error
        raise CMLEError(damaged) from error
    if version > FORMAT:
        raise CMLEError(
            f"{file.name} has format version {version}, from a newer cmlekit; this one reads up to "
            f"{FORMAT}. Upgrade cmlekit."
        )
    try:
        if stored.attrs["cmlekit_checksum"] != _checksum(stored):
            raise ValueError("its contents do not match its checksum")
        for name, variable in list(stored.coords.items()):
            if name != "share":
                stored.coords[name] = variable.dims, text_array(variable.values.tolist())
        fits = {}
        for form, described in json.loads(stored.attrs["cmlekit_fits"]).items():
            fit = stored.sel(form=form, drop=True) if "form" in stored.dims else stored
            fits[form] = fit.sel(
                {dim: text_array(described[dim]) for dim in LABELLED_DIMS if dim in described}
            )
            fits[form].attrs = described["attrs"]
        return str(stored.attrs["cmlekit_kind"]), fits
    except (KeyError, TypeError, ValueError) as error:
        raise CMLEError(damaged) from error
