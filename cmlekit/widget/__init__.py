"""The `explore` panel. ipywidgets is imported only when one is opened."""

from typing import TYPE_CHECKING

import pandas as pd

from cmlekit.aggregate import SummariesArgument, as_aggregate
from cmlekit.assemble.settings import Settings, SharedArgument, ShiftArgument

if TYPE_CHECKING:
    from cmlekit.widget.panel import Explorer


def explore(
    formula: str,
    data: pd.DataFrame,
    summaries: SummariesArgument = None,
    *,
    family: str = "gaussian",
    shift: ShiftArgument = None,
    method: str = "one-step",
    moments: str = "model",
    drift: float | str = "auto",
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    shared: SharedArgument = None,
) -> "Explorer":
    """A notebook panel that refits as you tick summaries and change the shift and the settings.

    Without `summaries` it opens on a box in which to paste a table. Its `comparison` is the current
    result, and its `code` the call that reproduces it.
    """
    from cmlekit.widget.panel import Explorer

    settings = Settings(family, shift, method, moments, drift, weights, cluster, strata, shared)
    return Explorer(formula, data, as_aggregate(summaries), settings)
