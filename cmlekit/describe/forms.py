"""The paper's forms of summary, as rows that say what to compute."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from cmlekit.describe.grammar import Comparison, Condition, Quantile, format_condition
from cmlekit.describe.observed import Observations
from cmlekit.describe.summary import DEFAULT_STUDY, Summary, check_count
from cmlekit.errors import CMLEError, suggest

FORMS = ("X", "Y", "X|Y median", "X|Y quartile", "Y|X")
SURVIVAL_FORMS = ("X", "Y", "Y|X")
_STRATA = {"median": 2, "tertile": 3, "quartile": 4, "quintile": 5, "decile": 10}
# With one value this common, "below the median" is far from half the rows, so we state the cut.
LUMPY = 0.08


def strata_of(form: str) -> int | None:
    """The number of outcome strata in a form such as "X|Y quartile" or "X|Y 8"."""
    found = re.fullmatch(r"X\|Y (\w{1,8})", form)
    if not found:
        return None
    count = int(found[1]) if found[1].isdecimal() else _STRATA.get(found[1])
    return count if count and 2 <= count <= 100 else None


def form_rows(
    rows: Observations, outcome: str, covariates: Sequence[str], form: str
) -> list[Summary]:
    """The form's summaries, without values."""

    def averages(name: str, group: Condition = ()) -> list[Summary]:
        if rows.levels(name) is None:
            return [Summary(DEFAULT_STUDY, math.nan, form, "mean", name, group)]
        events = map(format_condition, subgroups(rows, name, 2)[1:])
        return [Summary(DEFAULT_STUDY, math.nan, form, "proportion", e, group) for e in events]

    if form == "X":
        return [row for name in covariates for row in averages(name)]
    if form == "Y":
        return averages(outcome)
    if form == "Y|X":
        groups = [group for name in covariates for group in subgroups(rows, name, 2)]
        return [row for group in groups for row in averages(outcome, group)]
    strata = strata_of(form) if isinstance(form, str) else None
    if strata is None:
        raise CMLEError(f"{form!r} is not a form of summary. {suggest(str(form), FORMS)}")
    groups = subgroups(rows, outcome, strata)
    return [row for name in covariates for group in groups for row in averages(name, group)]


def survival_rows(
    rows: Observations, covariates: Sequence[str], form: str, times: Sequence[float]
) -> list[Summary]:
    """For a censored outcome, "Y" is the survival at `times`, and "Y|X" that within subgroups."""
    if form not in SURVIVAL_FORMS:
        raise CMLEError(
            f"The form {form!r} is not supported for a censored outcome, whose strata depend on "
            f"follow-up. Use one of {list(SURVIVAL_FORMS)}."
        )
    if form == "X":
        return form_rows(rows, "", covariates, form)
    groups = [()] if form == "Y" else [g for name in covariates for g in subgroups(rows, name, 2)]
    like = Summary(DEFAULT_STUDY, math.nan, form, "survival", "time")
    return [like._replace(subgroup=group, time=float(time)) for group in groups for time in times]


def subgroups(rows: Observations, name: str, count: int) -> list[Condition]:
    """A variable's levels, or else `count` groups between its quantiles."""
    values, repeats = np.unique(rows[name], return_counts=True)
    levels = rows.levels(name)
    if levels is not None:
        check_count(len(values))
        return [
            (Comparison(name, "==", level),) for level, code in levels.items() if code in values
        ]
    if len(values) <= 2:
        return [(Comparison(name, "==", float(value)),) for value in values]
    shares = [round(k / count, 10) for k in range(1, count)]
    cuts: Sequence[float | Quantile] = [Quantile(p) for p in shares]
    if repeats.max() > max(2, LUMPY * repeats.sum()):
        cuts = sorted({float(np.quantile(rows[name], p, method="inverted_cdf")) for p in shares})
    inner = [(Comparison(name, ">", a), Comparison(name, "<=", b)) for a, b in pairwise(cuts)]
    return [(Comparison(name, "<=", cuts[0]),), *inner, (Comparison(name, ">", cuts[-1]),)]


def fill(
    rows: Observations, template: Sequence[Summary], n: float
) -> tuple[list[Summary], list[str]]:
    """The template with its values from `rows`, and the subgroups that were empty there."""
    filled, empty = [], dict[str, None]()
    for summary in template:
        value = rows.statistic(summary)
        if math.isnan(value):
            empty[summary.stratum] = None
            continue
        if summary.decimals is not None:
            value = round(value, int(summary.decimals))
        filled.append(
            summary._replace(n=n, value=value, se=None, subgroup_n=None, lower=None, upper=None)
        )
    return filled, list(empty)
