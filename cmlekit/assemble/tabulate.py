"""The table that a study would publish, from its own rows and under its own design."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cmlekit.assemble.design import relative_weights, sampled_rows, sampling_of
from cmlekit.assemble.outcome import risk_sets
from cmlekit.assemble.settings import Settings
from cmlekit.assemble.survival import middle_time
from cmlekit.describe.columns import complete_rows
from cmlekit.describe.forms import FORMS, SURVIVAL_FORMS, fill, form_rows, survival_rows
from cmlekit.describe.formulas import parse_formula
from cmlekit.describe.grammar import Quantile
from cmlekit.describe.observed import Observations
from cmlekit.describe.summary import Summary, check_count
from cmlekit.errors import CMLEError
from cmlekit.estimate.risk_sets import RiskSets
from cmlekit.estimate.rows import Array
from cmlekit.estimate.sampling import Sampling


def tabulate(
    data: pd.DataFrame,
    outcome: str,
    covariates: list[str],
    forms: list[str] | None,
    times: float | Sequence[float] | None,
    like: Summary,
    design: Settings,
) -> tuple[list[Summary], list[str]]:
    """The summaries, with the study and decimals of `like`, and the subgroups that were empty."""
    censored = isinstance(outcome, str) and outcome.startswith("Surv(") and outcome not in data
    parsed = parse_formula(f"{outcome} ~ 1", data) if censored else None
    if times is not None and not censored:
        raise CMLEError("times is for an outcome such as 'Surv(time, event)'. Leave it out.")
    own = [*(parsed.response.variables(data) if parsed else [outcome]), *covariates]
    whole = sampled_rows(data, design)
    complete = complete_rows(whole, own, (), design.design.values())
    rows, risk, template = Observations(complete), None, list[Summary]()
    if parsed:
        risk = risk_sets(parsed, complete)
        stated = np.atleast_1d(np.array(middle_time(risk) if times is None else times)).tolist()
    for form in dict.fromkeys((SURVIVAL_FORMS if parsed else FORMS) if forms is None else forms):
        template += (
            survival_rows(rows, covariates, form, stated)
            if parsed
            else form_rows(rows, outcome, covariates, form)
        )
        check_count(len(template))
    template = [row._replace(study=like.study, decimals=like.decimals) for row in template]
    if not parsed and not design.design:
        return fill(rows, template, float(len(complete)))
    sampling = sampling_of(
        whole, complete.kept, replace(design, family="cox") if parsed else design
    )
    weights = relative_weights(complete, design)
    found = {row: _with_error(rows, row, weights, sampling, risk) for row in template}
    empty = dict.fromkeys(row.stratum for row, filled in found.items() if filled is None)
    return list(filter(None, found.values())), list(empty)


def _with_error(
    rows: Observations, summary: Summary, weights: Array, sampling: Sampling, risk: RiskSets | None
) -> Summary | None:
    """A subgroup is cut at a stated value, so that its standard error is a plain domain's."""
    cuts = (
        c._replace(value=rows.threshold(c)) if isinstance(c.value, Quantile) else c
        for c in summary.subgroup
    )
    summary = summary._replace(subgroup=tuple(cuts), n=float(len(weights)))
    inside = weights * rows.mask(summary.subgroup)
    if not inside.any():
        return None
    if risk and summary.time is not None:
        if not 0 < summary.time <= risk.time[inside > 0].max():
            raise CMLEError(f"The {summary} is outside follow-up. Choose other times.")
        value, moves = risk.survival(inside, summary.time)
    else:
        value = float(np.average(rows.subject(summary), weights=inside))
        moves = rows.subject(summary) - value
    error = float(
        np.linalg.norm(sampling.deviations(sampling.totals((inside * moves)[None]))) / inside.sum()
    )
    value = value if summary.decimals is None else round(value, int(summary.decimals))
    stated = sampling.surveyed or summary.time is not None
    return summary._replace(value=value, se=error if stated and error > 1e-12 else None)
