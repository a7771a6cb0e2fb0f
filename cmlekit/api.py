"""The entry points, which join the stages: describe, assemble, estimate, check, label."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from cmlekit.aggregate import AggregateData, SummariesArgument, as_aggregate
from cmlekit.assemble.analysis import assemble, columns_needed
from cmlekit.assemble.model import Model
from cmlekit.assemble.shifts import ShiftArgument, shifts_by_study
from cmlekit.checks.report import run_checks
from cmlekit.checks.verdict import METHODS
from cmlekit.comparison import Comparison
from cmlekit.describe.grammar import format_name
from cmlekit.describe.summary import Summary
from cmlekit.diagnostics import Diagnostics
from cmlekit.errors import CMLEError, require_choice, warn
from cmlekit.label.datasets import BASELINE
from cmlekit.results import Fit

if TYPE_CHECKING:
    from cmlekit.widget.panel import Explorer


def prepare(
    formula: str,
    data: pd.DataFrame,
    tables: Iterable[AggregateData],
    shifts: Iterable[str],
    family: str,
    method: str,
    moments: str,
) -> Model:
    """The model on the rows that are complete for every table, so that all fits share them."""
    require_choice("method", method, METHODS)
    rows = (row for table in tables for row in table._rows)
    return Model(formula, data, family, moments, columns_needed(data, rows, shifts))


def fit_quietly(
    model: Model, rows: Sequence[Summary], shifts: Mapping[str, str], method: str
) -> Fit:
    return Fit._from_analysis(assemble(model, rows, shifts), method)


def fit(
    formula: str,
    data: pd.DataFrame,
    summaries: SummariesArgument = None,
    *,
    family: str = "gaussian",
    shift: ShiftArgument = None,
    method: str = "one-step",
    moments: str = "model",
) -> Fit:
    """Fit a regression to individual rows, constrained by other studies' summaries.

    Parameters
    ----------
    formula : the model, such as "income ~ male + C(region)". It may hold offset(...).
    data : the individual rows. Rows with missing values are dropped, with a warning.
    summaries : an AggregateData, or what `read_summaries` takes. None gives the IPD-only fit.
    family : "gaussian", "binomial", "poisson" or "gamma" (log link).
    shift : a formula for the log density ratio of the study's population to ours, in covariates,
        the outcome or both; or a dict of one per study. None means the same population.
    method : "one-step", or "iterated" for the full constrained maximum likelihood.
    moments : "model" integrates the summaries over the fitted f(y|x). "empirical" uses the
        observed outcomes, which gains less but assumes no shape.
    """
    table = as_aggregate(summaries)
    shifts = shifts_by_study(shift, table.studies) if len(table) else {}
    model = prepare(formula, data, [table], shifts.values(), family, method, moments)
    result = fit_quietly(model, table._rows, shifts, method)
    for caution in result._attrs["cautions"].splitlines():
        warn(caution)
    return result


def diagnose(
    formula: str,
    data: pd.DataFrame,
    summaries: SummariesArgument,
    *,
    family: str = "gaussian",
    shift: ShiftArgument = None,
    method: str = "one-step",
    moments: str = "model",
) -> Diagnostics:
    """Check a fit without making it, so that summaries that `fit` refuses get a report too."""
    table = as_aggregate(summaries)
    shifts = shifts_by_study(shift, table.studies) if len(table) else {}
    model = prepare(formula, data, [table], shifts.values(), family, method, moments)
    return Diagnostics(run_checks(model, table._rows, shifts, method), method)


def split_table(table: AggregateData, by: str = "form") -> dict[str, AggregateData]:
    require_choice("by", by, ("form", "study"))
    if by == "form" and table.forms:
        return {form: table.select(form=form) for form in table.forms}
    tables = {study: table.select(study=study) for study in table.studies}
    return tables | ({"All studies": table} if len(tables) > 1 else {})


def compare(
    formula: str,
    data: pd.DataFrame,
    summaries: SummariesArgument | Mapping[str, SummariesArgument],
    *,
    family: str = "gaussian",
    shift: ShiftArgument = None,
    method: str = "one-step",
    moments: str = "model",
    by: str = "form",
) -> Comparison:
    """The IPD-only fit, then one fit per form of summary, all on the same rows.

    `summaries` may be a dict of label to summaries. With by="study", or when no row has a form,
    there is one fit per study and one with all of them. Other arguments are as for `fit`.
    """
    if isinstance(summaries, Mapping):
        tables = {str(label): as_aggregate(each) for label, each in summaries.items()}
    else:
        tables = split_table(as_aggregate(summaries), by)
    if not tables or BASELINE in tables:
        raise CMLEError(f"compare needs summaries, under labels other than {BASELINE!r}.")
    studies = list(dict.fromkeys(study for table in tables.values() for study in table.studies))
    shifts = shifts_by_study(shift, studies)
    model = prepare(formula, data, tables.values(), shifts.values(), family, method, moments)
    fits = {BASELINE: fit_quietly(model, (), {}, method)}
    for label, table in tables.items():
        try:
            fits[label] = fit_quietly(model, table._rows, shifts, method)
        except CMLEError as error:
            error.args = (f"{label}: {error}",)
            raise
    affected: dict[str, list[str]] = {}
    for label, each in fits.items():
        for caution in each._attrs["cautions"].splitlines():
            affected.setdefault(caution, []).append(label)
    for caution, labels in affected.items():
        warn(f"{', '.join(labels)}: {caution}")
    return Comparison(fits)


def explore(
    formula: str,
    data: pd.DataFrame,
    summaries: SummariesArgument,
    *,
    family: str = "gaussian",
    shift: ShiftArgument = None,
    method: str = "one-step",
    moments: str = "model",
) -> "Explorer":
    """A notebook panel that refits as you tick summaries and change the shift and the settings.

    Its `comparison` is the current result, and its `code` the call that reproduces it.
    """
    from cmlekit.widget.panel import Explorer

    return Explorer(formula, data, as_aggregate(summaries), family, shift, method, moments)


def compare_shifts(
    formula: str,
    data: pd.DataFrame,
    summaries: SummariesArgument,
    shifts: Sequence[ShiftArgument] | Mapping[str, ShiftArgument] | None = None,
    *,
    family: str = "gaussian",
    method: str = "one-step",
    moments: str = "model",
) -> Comparison:
    """One fit per candidate shift, to show what each costs in efficiency and buys in fit.

    The default candidates are no shift; the covariates added one at a time, the one that most
    improves compatibility first; the outcome; and the outcome with all covariates. Nothing is
    chosen for you. Each fit's warnings are in its `summary()`, and a candidate that cannot be
    fitted is left out with a warning.
    """
    table = as_aggregate(summaries)
    if not len(table):
        raise CMLEError("compare_shifts needs summaries. Give those of the study in question.")
    if not isinstance(shifts, Mapping):
        shifts = {
            str(each or "no shift"): each
            for each in ([shifts] if isinstance(shifts, str) else shifts or ())
        }
    candidates = {
        str(label): shifts_by_study(each, table.studies) for label, each in shifts.items()
    }
    formulas = [each for by_study in candidates.values() for each in by_study.values()]
    model = prepare(formula, data, [table], formulas, family, method, moments)
    fits = {BASELINE: fit_quietly(model, (), {}, method)}
    refused: dict[str, CMLEError] = {}
    for label, by_study in (candidates or _default_shifts(model, table)).items():
        try:
            fits[label] = fit_quietly(model, table._rows, by_study, method)
        except CMLEError as error:
            refused[label] = error
    if len(fits) == 1:
        raise next(iter(refused.values()))
    for label, reason in refused.items():
        warn(f"The shift {label!r} is left out. {reason}")
    return Comparison(fits)


def _default_shifts(model: Model, table: AggregateData) -> dict[str, dict[str, str]]:
    def misfit(terms: list[str]) -> tuple[bool, float]:
        try:
            shift = shifts_by_study(" + ".join(terms), table.studies)
            system, status = assemble(model, table._rows, shift).start
        except CMLEError:
            return True, float("inf")
        return status != "converged", round(system.statistic, 6)

    remaining, chosen = [format_name(name) for name in model.covariates], list[str]()
    formulas = [""]
    while remaining:
        chosen.append(min(remaining, key=lambda term: misfit([*chosen, term])))
        remaining.remove(chosen[-1])
        formulas.append(" + ".join(chosen))
    scale = model.outcome_scale
    linear = scale is not None and scale.log_offset is None
    outcome = format_name(model.outcomes[0]) if linear else model.parsed.response.source
    formulas += [outcome, " + ".join([outcome, *chosen])]
    return {each or "no shift": shifts_by_study(each, table.studies) for each in formulas}
