"""For the robust method: which summaries can our rows speak to?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from cmlekit.assemble.model import Model
from cmlekit.describe.grammar import Quantile
from cmlekit.describe.observed import Observations
from cmlekit.describe.summary import Summary
from cmlekit.describe.units import other_units
from cmlekit.errors import Unlike

# What a sample of this many rows can speak to, all the rows can.
SAMPLE_ROWS = 20_000
# Gaps are taken to be at random unless the model's variables predict them with a smaller p.
GAPS_PVALUE = 0.001


class SetAside(NamedTuple):
    """`suspect`: it may be a mistake in the table, so the user is warned and not only told."""

    summary: Summary
    reason: str
    suspect: bool = False


def screen(model: Model, summaries: Sequence[Summary]) -> list[SetAside]:
    rows = sample = model.observations
    if len(model.rows) > SAMPLE_ROWS:
        sample = Observations(model.data.iloc[:: len(model.rows) // SAMPLE_ROWS + 1])
    aside, gaps = [], dict[frozenset[str], bool]()
    for summary in summaries:
        names = frozenset(summary.variables)
        if names not in gaps:
            gaps[names] = _gaps_are_predictable(model, names)
        if gaps[names]:
            aside.append(SetAside(summary, "it is missing in our rows, and not at random"))
        elif model.reads_directly(summary) and (found := _judge(sample, summary)):
            aside += filter(None, [found if sample is rows else _judge(rows, summary)])
    # A spread is about its mean, so it goes with a mean that is in doubt.
    doubted = {each.summary.key for each in aside if each.suspect}
    gone = {each.summary for each in aside}
    return aside + [
        SetAside(summary, "its mean is set aside")
        for summary in (summaries if doubted else ())
        if summary not in gone and summary._replace(statistic="mean").key in doubted
    ]


def _judge(rows: Observations, summary: Summary) -> SetAside | None:
    try:
        values = rows.members(summary)
    except Unlike as lacking:
        return SetAside(summary, str(lacking).rstrip("."), True)
    if not len(values):
        return SetAside(summary, "none of our rows is in its subgroup")
    if found := other_units(rows, summary, values):
        return SetAside(summary, found.reason, True)
    low, high = float(values.min()), float(values.max())
    located = summary.statistic not in ("sd", "variance")
    if located and not low - summary.rounding <= summary.value <= high + summary.rounding:
        everyone = rows.subject(summary)
        suspect = not summary.event and not everyone.min() <= summary.value <= everyone.max()
        reason = f"{summary.value:g} is outside the range of our rows there, {low:g} to {high:g}"
        return SetAside(summary, reason, suspect)
    return SetAside(summary, f"it is {low:g} in all our rows there") if low == high else None


def _gaps_are_predictable(model: Model, names: frozenset[str]) -> bool:
    """A score test of whether the covariates and the outcome predict which rows have `names`."""
    present = model.observations.present(names)
    if present is None or not present.any():
        return present is not None
    predictors = np.vstack([model.rows.design, model.rows.outcome])
    predictors -= predictors.mean(axis=1, keepdims=True)
    gaps = present - present.mean()
    slopes, _, rank, _ = np.linalg.lstsq(predictors.T, gaps, rcond=1e-8)
    # A handful of gaps cannot bias a summary, and would defeat the χ² approximation.
    many = np.count_nonzero(~present) > max(5, 0.02 * len(gaps))
    return bool(
        many and special.chdtrc(rank, slopes @ predictors @ gaps / gaps.var()) < GAPS_PVALUE
    )


def depends_on(summary: Summary, refused: Summary) -> bool:
    """Whether a summary must go with one that could not be used, which may be unreported."""
    if refused.model:
        return summary.study == refused.study and summary.key[3:] == refused.key[3:]
    if not np.isnan(refused.value):
        return summary == refused
    cuts = [(c.variable, c.value) for c in summary.comparisons]
    at_cut = (refused.variable, Quantile(refused.quantile or 0)) in cuts
    return summary.study == refused.study and at_cut
