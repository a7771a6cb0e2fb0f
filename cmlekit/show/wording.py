"""Coefficients in a reader's words."""

from collections.abc import Mapping

import xarray as xr

from cmlekit.estimate.families import FAMILIES


def ratio_name(fit: xr.Dataset) -> str:
    return FAMILIES[fit.attrs["family"]].ratio_name or "Ratio of geometric means"


class Wording:
    def __init__(self, fit: xr.Dataset, labels: Mapping[str, str] | None) -> None:
        self.labels = labels or {}

    def label(self, name: str) -> str:
        return self.labels.get(name, name)
