"""The entry points, which join the stages: describe, assemble, estimate, check, label."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from cmlekit.aggregate import AggregateData, SummariesArgument, as_aggregate
from cmlekit.assemble.analysis import assemble, columns_needed
from cmlekit.assemble.model import Model
from cmlekit.assemble.settings import Settings, SharedArgument, ShiftArgument, Shifts
from cmlekit.checks.borrowing import notes
from cmlekit.checks.report import run_checks
from cmlekit.checks.verdict import cautions, refusing
from cmlekit.comparison import Comparison
from cmlekit.describe.columns import require_frame
from cmlekit.describe.formulas import shift_terms
from cmlekit.describe.grammar import format_name
from cmlekit.describe.summary import Summary
from cmlekit.diagnostics import Diagnostics
from cmlekit.errors import CMLEError, require_choice, warn
from cmlekit.label.datasets import BASELINE
from cmlekit.results import Fit


def prepare(
    formula: str,
    data: pd.DataFrame,
    settings: Settings,
    tables: Iterable[AggregateData],
    shifts: Iterable[str | None],
) -> Model:
    """The model on the rows that serve every table, so that all fits share them."""
    data, rows = require_frame(data), (row for table in tables for row in table._rows)
    return Model(formula, data, settings, columns_needed(data, rows, shifts))


def fit_quietly(model: Model, rows: Sequence[Summary], shifts: Shifts) -> Fit:
    """Solve, then check, then label."""
    analysis = assemble(model, rows, shifts)
    with refusing(analysis):
        solution = analysis.solve()
    said = cautions(analysis, solution), notes(analysis, solution) + model.notes
    return Fit._labelled(analysis, solution, *said)


def fit(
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
) -> Fit:
    """Fit a regression to individual rows, constrained by other studies' summaries.

    Parameters
    ----------
    formula : the model, such as "income ~ male + C(region)". It may hold offset(...).
    data : the individual rows. Rows with missing values are dropped, with a warning.
    summaries : an AggregateData, or what `read_summaries` takes. None gives the IPD-only fit.
    family : "gaussian", "binomial", "poisson", "gamma" (log link), or "cox" with a formula such
        as "Surv(time, event) ~ age".
    shift : a formula for the log density ratio of the study's population to ours, in covariates,
        the outcome or both; or a dict of one per study. "" means the same population, and so does
        None, except that method="robust" then chooses.
    method : "robust" is the one for real data: empirical moments, small-sample intervals, and
        less borrowed from a table that disagrees. "one-step" and "iterated" are the paper's.
    moments : "model" integrates the summaries over the fitted f(y|x). "empirical" uses the
        observed outcomes, which gains less but assumes no shape.
    drift : with "robust", how far the table may be off, in SDs of one person: "auto" or a number.
    weights, cluster, strata : columns of `data` that say how the rows were sampled.
    shared : {"Cohort": True} if all our rows are in that study, or a column that marks those that
        are; {("A", "B"): 1000} for people whom two studies share.
    """
    settings = Settings(family, shift, method, moments, drift, weights, cluster, strata, shared)
    table = as_aggregate(summaries)
    shifts = settings.shifts(table.studies)
    model = prepare(formula, data, settings, [table], shifts.values())
    result = fit_quietly(model, table._rows, shifts)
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
    drift: float | str = "auto",
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    shared: SharedArgument = None,
) -> Diagnostics:
    """Check a fit without making it, so that summaries that `fit` refuses get a report too."""
    settings = Settings(family, shift, method, moments, drift, weights, cluster, strata, shared)
    table = as_aggregate(summaries)
    shifts = settings.shifts(table.studies)
    model = prepare(formula, data, settings, [table], shifts.values())
    return Diagnostics(run_checks(model, table._rows, shifts))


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
    drift: float | str = "auto",
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    shared: SharedArgument = None,
    by: str = "form",
) -> Comparison:
    """The IPD-only fit, then one fit per form of summary, all on the same rows.

    `summaries` may be a dict of label to summaries. With by="study", or when no row has a form,
    there is one fit per study and one with all of them. Other arguments are as for `fit`.
    """
    settings = Settings(family, shift, method, moments, drift, weights, cluster, strata, shared)
    if isinstance(summaries, Mapping):
        tables = {str(label): as_aggregate(each) for label, each in summaries.items()}
    else:
        tables = split_table(as_aggregate(summaries), by)
    if not tables or BASELINE in tables:
        raise CMLEError(f"compare needs summaries, under labels other than {BASELINE!r}.")
    studies = list(dict.fromkeys(study for table in tables.values() for study in table.studies))
    shifts = settings.shifts(studies)
    model = prepare(formula, data, settings, tables.values(), shifts.values())
    fits = {BASELINE: fit_quietly(model, (), {})}
    for label, table in tables.items():
        try:
            fits[label] = fit_quietly(model, table._rows, shifts)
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


def compare_shifts(
    formula: str,
    data: pd.DataFrame,
    summaries: SummariesArgument,
    shifts: Sequence[ShiftArgument] | Mapping[str, ShiftArgument] | None = None,
    *,
    family: str = "gaussian",
    method: str = "one-step",
    moments: str = "model",
    drift: float | str = "auto",
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    shared: SharedArgument = None,
) -> Comparison:
    """One fit per candidate shift, to show what each costs in efficiency and buys in fit.

    The default candidates are no shift; the model's terms added one at a time, the one that most
    improves compatibility first; the outcome; and the outcome with all covariates. Nothing is
    chosen for you. Each fit's warnings are in its `summary()`, and a candidate that cannot be
    fitted is left out with a warning.
    """
    settings = Settings(family, None, method, moments, drift, weights, cluster, strata, shared)
    table = as_aggregate(summaries)
    if not len(table):
        raise CMLEError("compare_shifts needs summaries. Give those of the study in question.")
    if not isinstance(shifts, Mapping):
        shifts = {
            str(each or "no shift"): each
            for each in ([shifts] if isinstance(shifts, str) else shifts or ())
        }
    candidates = {
        str(label): replace(settings, shift=each or "").shifts(table.studies)
        for label, each in shifts.items()
    }
    formulas = [each for by_study in candidates.values() for each in by_study.values()]
    model = prepare(formula, data, settings, [table], formulas)
    fits = {BASELINE: fit_quietly(model, (), {})}
    refused: dict[str, CMLEError] = {}
    for label, by_study in (candidates or _default_shifts(model, table)).items():
        try:
            fits[label] = fit_quietly(model, table._rows, by_study)
        except CMLEError as error:
            refused[label] = error
    if len(fits) == 1:
        raise next(iter(refused.values()))
    for label, reason in refused.items():
        warn(f"The shift {label!r} is left out. {reason}")
    return Comparison(fits)


def _default_shifts(model: Model, table: AggregateData) -> dict[str, Shifts]:
    def misfit(terms: list[str]) -> tuple[bool, float]:
        try:
            shift = dict.fromkeys(table.studies, " + ".join(terms))
            system, status = assemble(model, table._rows, shift).start
        except CMLEError:
            return True, float("inf")
        return status != "converged", round(system.statistic, 6)

    remaining, chosen = shift_terms(model.parsed, model.data), list[str]()
    formulas = [""]
    while remaining:
        chosen.append(min(remaining, key=lambda term: misfit([*chosen, term])))
        remaining.remove(chosen[-1])
        formulas.append(" + ".join(chosen))
    scale = model.outcome_scale
    linear = scale is not None and scale.log_offset is None
    outcome = format_name(model.outcomes[0]) if linear else model.parsed.response.source
    formulas += [outcome, " + ".join([outcome, *chosen])]
    return {each or "no shift": dict.fromkeys(table.studies, each) for each in formulas}
