"""How closely our rows resemble a study's, before and after they are weighted."""

import numpy as np
import pandas as pd

from cmlekit.assemble.analysis import Analysis
from cmlekit.assemble.population import Population, described
from cmlekit.checks.overlap import effective_size, overlap
from cmlekit.describe.grammar import Quantile
from cmlekit.describe.observed import Observations
from cmlekit.describe.summary import Summary
from cmlekit.errors import listing
from cmlekit.estimate.rows import Array

# The usual bar for a standardised difference.
BALANCED = 0.1


def _quantile(values: Array, p: float, weights: Array) -> float:
    return float(np.quantile(values * 1.0, p, weights=weights, method="inverted_cdf"))


def weighted_statistic(rows: Observations, summary: Summary, weights: Array) -> float:
    present = rows.present(summary.variables)
    weights = weights if present is None else weights * present
    cuts = tuple(
        c._replace(value=_quantile(rows[c.variable], c.value.p, weights))
        if isinstance(c.value, Quantile)
        else c
        for c in summary.subgroup
    )
    values, weights = rows.subject(summary), weights * rows.mask(cuts)
    if not weights.any():
        return np.nan
    if summary.quantile:
        return _quantile(values, summary.quantile, weights)
    mean = float(np.average(values, weights=weights))
    variance = float(np.average((values - mean) ** 2, weights=weights))
    return {"sd": variance**0.5, "variance": variance}.get(summary.statistic, mean)


def balance_frame(analysis: Analysis, study: str, population: Population) -> pd.DataFrame:
    rows, counts, found = analysis.model.observations, analysis.model.rows.counts, {}
    for summary in described(analysis, study):
        ours, weighted = (
            weighted_statistic(rows, summary, counts * w) for w in (1.0, population.weights)
        )
        sd = float(rows.members(summary._replace(subgroup=())).std()) or np.nan
        unit = 2 * sd**2 if summary.statistic == "variance" else sd
        gaps = (ours - summary.value) / unit, (weighted - summary.value) / unit
        found[str(summary)] = summary.value, ours, weighted, *gaps
    columns = ["published", "ours", "weighted", "smd_before", "smd_after"]
    frame = pd.DataFrame(list(found.values()), list(found), columns).rename_axis("summary")
    frame.attrs["effective_size"] = effective_size(population.weights * counts)
    return frame


def doubts(analysis: Analysis, study: str, population: Population) -> list[str]:
    """Reasons not to trust a figure for this population."""
    model, said = analysis.model, []
    weights = population.weights * model.rows.counts
    if overlap({"weights": weights}).status != "ok":
        said.append(
            f"Only {effective_size(weights):.0f} of our {len(weights)} rows, in effect, resemble "
            f"the population of {study!r}, so its figures rest on the model's extrapolation."
        )
    if population.left_out:
        said.append(
            f"No weights match the whole table. Not matched: {listing(population.left_out)}."
        )
    frame, summaries = balance_frame(analysis, study, population), described(analysis, study)
    means = [s for s in summaries if s.statistic in ("mean", "proportion")]
    ours = {*model.covariates, *model.outcomes}
    inside = [s for s in means if set(s._replace(subgroup=()).variables) <= ours]
    bar = max(BALANCED, 3 / np.sqrt(summaries[0].n)) if summaries else BALANCED
    off = [str(s) for s in inside if not s.subgroup and abs(frame["smd_after"][str(s)]) > bar]
    if off:
        said.append(
            f"After weighting, our rows still differ from {study!r} in the {listing(off)}. Add "
            "those variables to the shift, and see balance()."
        )
    differ = [s for s in means if abs(frame["smd_before"][str(s)]) > bar]
    if differ and not set(differ) & set(inside):
        said.append(
            f"The populations differ in {listing(list(dict.fromkeys(s.subject for s in differ)))}, "
            "which the model leaves out, so it cannot carry an effect across. Add them, with their "
            "interactions with the treatment."
        )
    return said
