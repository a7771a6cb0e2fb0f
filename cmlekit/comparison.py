"""`Comparison`: several fits of one model, side by side."""

from collections.abc import Iterator, Mapping

import pandas as pd
import xarray as xr

from cmlekit.errors import CMLEError, suggest
from cmlekit.label import storage
from cmlekit.label.datasets import stack_forms
from cmlekit.read.grids import Source
from cmlekit.results import DrawKind, Fit, Result
from cmlekit.show.sheet import Sheet
from cmlekit.show.tables import comparison_sheet


class UnknownForm(CMLEError, KeyError):
    __str__ = CMLEError.__str__


class Comparison(Result, Mapping[str, Fit]):
    """Fits by label, "IPD only" first. Get one from `compare`, `compare_shifts` or `load`."""

    def __init__(self, fits: Mapping[str, Fit]) -> None:
        self._fits = dict(fits)

    def __getitem__(self, label: str) -> Fit:
        if label not in self._fits:
            raise UnknownForm(f"There is no fit {label!r}. {suggest(str(label), self._fits)}")
        return self._fits[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def compatibility(self) -> pd.DataFrame:
        """Each fit's test that its summaries agree with the data."""
        tests = [fit.compatibility for fit in self.values()]
        return pd.DataFrame(tests, index=pd.Index(list(self), name="form"))

    def _datasets(self) -> dict[str, xr.Dataset]:
        return {label: fit.dataset for label, fit in self.items()}

    def _build_dataset(self) -> xr.Dataset:
        return stack_forms(self._datasets())

    def _sheet(self) -> Sheet:
        return comparison_sheet(self._datasets())

    def _draws(self, kind: DrawKind, draws: int, seed: int | None, progress: bool) -> xr.Dataset:
        parts = [fit._draws(kind, draws, seed, progress)[["estimate"]] for fit in self.values()]
        forms = pd.Index(list(self), name="form", dtype=object)
        joined = xr.concat(parts, forms, data_vars="all", join="inner")
        failed = sum(part.attrs["failed_draws"] for part in parts)
        return joined.transpose("chain", "draw", "parameter", "form").assign_attrs(
            failed_draws=failed
        )

    def save(self, path: Source) -> None:
        storage.save(path, "Comparison", self.dataset, self._datasets())


def load(path: Source) -> Fit | Comparison:
    """Read a result written by `save`. Nothing in the file is unpickled or evaluated."""
    kind, datasets = storage.load(path)
    fits = {label: Fit._from_dataset(dataset) for label, dataset in datasets.items()}
    return Comparison(fits) if kind == "Comparison" else next(iter(fits.values()))
