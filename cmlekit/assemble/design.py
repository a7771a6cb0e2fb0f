"""Weights, clusters and strata: from columns of the data to the estimator's `Sampling`."""

import numpy as np
import pandas as pd

from cmlekit.assemble.settings import Settings
from cmlekit.describe.columns import missing_values, numeric_values, require_columns
from cmlekit.errors import CMLEError, listing
from cmlekit.estimate.families import FAMILIES
from cmlekit.estimate.rows import Array, constant
from cmlekit.estimate.sampling import Sampling


def name_rows(data: pd.DataFrame, mask: Array) -> str:
    return f"row{'s' * int(mask.sum() > 1)} {listing(list(data.index[mask]))}"


def sampled_rows(data: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """The rows with a positive weight. A gap in the design is an error, not a row to drop."""
    for argument, name in settings.design.items():
        require_columns(data, [name], f", which {argument}= names")
        if (missing := missing_values(data, name)) is not None:
            raise CMLEError(
                f"Column {name!r}, the {argument}, is missing in {name_rows(data, missing)}. "
                "Fill it in, or drop those rows."
            )
    if settings.weights is None:
        return data
    weights = numeric_values(data, settings.weights)
    if (weights < 0).any():
        raise CMLEError(
            f"The weights in {settings.weights!r} are negative in {name_rows(data, weights < 0)}. "
            "Give each row the inverse of its chance of being sampled."
        )
    return data if weights.all() else data[weights > 0]


def relative_weights(data: pd.DataFrame, settings: Settings) -> Array:
    """With mean one, so that their scale changes nothing."""
    if settings.weights is None:
        return constant(1.0, len(data))
    weights = numeric_values(data, settings.weights)
    return np.asarray(weights / weights.mean())


def sampling_of(whole: pd.DataFrame, used: Array | None, settings: Settings) -> Sampling:
    """`used` marks the complete rows of `whole`. As in R's survey, the others keep their units."""
    cluster = stratum = None
    if settings.strata is not None:
        stratum, strata = pd.factorize(whole[settings.strata])
    if settings.cluster is not None:
        cluster, clusters = pd.factorize(whole[settings.cluster])
        if stratum is not None:  # surveys number their clusters afresh in each stratum
            cluster, pairs = pd.factorize(stratum * len(clusters) + cluster)
            row_stratum, stratum = stratum, pairs // len(clusters)
        elif len(clusters) < 2:
            raise CMLEError(f"Every row has the same {settings.cluster!r}. Leave cluster= out.")
    else:
        row_stratum = stratum
    if stratum is not None and (sizes := np.bincount(stratum)).min() < 2:
        lonely, unit = np.flatnonzero(sizes < 2), "row" if cluster is None else "cluster"
        raise CMLEError(
            f"Stratum {listing(list(strata[lonely]))} of {settings.strata!r} has only one {unit} "
            f"({name_rows(whole, np.isin(row_stratum, lonely))}), so its variance cannot be "
            "estimated. Merge it with a similar stratum."
        )
    surveyed = bool(settings.design)
    units = len(whole) if cluster is None else int(cluster.max()) + 1
    if used is not None and surveyed:
        cluster = (np.arange(units) if cluster is None else cluster)[used]
    # R's coxph sums the squares as they are, unless the survey package gives it strata.
    centred = stratum is not None if FAMILIES[settings.family].censored else surveyed
    return Sampling(
        cluster, stratum, 0 if cluster is None else units, surveyed, centred, settings.robust
    )
