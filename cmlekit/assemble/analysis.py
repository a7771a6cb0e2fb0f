"""A model, a table of summaries and a shift, joined into the estimator's problem."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cmlekit.assemble.coefficients import write_regression
from cmlekit.assemble.model import Model
from cmlekit.assemble.screening import SetAside, depends_on, screen
from cmlekit.assemble.settings import Shifts
from cmlekit.assemble.sharing import overlaps, rows_in_study
from cmlekit.assemble.shifts import Shift, choose_law, make_shift
from cmlekit.assemble.statistics import Component, StudyWriter
from cmlekit.assemble.survival import SurvivalWriter
from cmlekit.describe.columns import require_columns, require_frame
from cmlekit.describe.formulas import parse_shift
from cmlekit.describe.summary import Summary, distinct
from cmlekit.errors import CMLEError, EstimationError, Unlike, listing
from cmlekit.estimate.cuts import UnsettledCut
from cmlekit.estimate.equations import Equations
from cmlekit.estimate.families import NotIntegrable
from cmlekit.estimate.iterated import NotSolved, iterate
from cmlekit.estimate.problem import OutcomeScale, Problem, Study
from cmlekit.estimate.rows import Array
from cmlekit.estimate.solution import Solution, ipd_only, one_step, robust
from cmlekit.estimate.start import Start, find_start
from cmlekit.estimate.system import System

ANCHOR_ROUNDS = 2


class SummaryError(CMLEError):
    """One summary cannot be stated in terms of the individual data.

    `unlike` gives the reason in brief if the fault is only that our rows cannot speak to it.
    """

    def __init__(self, message: str, summary: Summary, unlike: str = "") -> None:
        super().__init__(message)
        self.summary, self.unlike = summary, unlike


def columns_needed(
    data: pd.DataFrame, summaries: Iterable[Summary], shifts: Iterable[str | None]
) -> list[str]:
    """The columns that the summaries and shifts read, checked to exist."""
    names: dict[str, None] = {}
    require_frame(data)
    for summary in summaries:
        for name in summary.variables:
            if name not in names:
                require_columns(data, [name], f", which the {summary} needs")
                names[name] = None
    for shift in filter(None, shifts):
        variables = [name for term in parse_shift(shift) for name in term.variables(data)]
        require_columns(data, variables, f", which the shift {shift!r} needs")
        names.update(dict.fromkeys(variables))
    return list(names)


@dataclass(frozen=True)
class Analysis:
    """`components` label the problem's quantities, one for one. `shifts` are by study.

    `asked` are the shifts as they were given, and `set_aside` what the robust method left out.
    """

    model: Model
    problem: Problem
    components: tuple[Component, ...]
    shifts: dict[str, Shift]
    asked: Shifts
    set_aside: tuple[SetAside, ...] = ()

    @property
    def shift_formulas(self) -> dict[str, str]:
        return {
            study: shift.formula(self.model)
            if self.asked[study] is None
            else str(self.asked[study])
            for study, shift in self.shifts.items()
        }

    @property
    def summaries(self) -> list[Summary]:
        return [c.summary for c in self.components if not np.isnan(c.summary.value)]

    @cached_property
    def labels(self) -> list[str]:
        several = len(self.shifts) > 1
        return [
            (f"{c.summary.study}: " if several else "")
            + (f"unreported {c.summary}" if np.isnan(c.summary.value) else str(c.summary))
            for c in self.components
        ]

    @cached_property
    def shift_labels(self) -> list[str]:
        several = len(self.shifts) > 1
        return [
            f"{study}: {name}" if several else name
            for study, shift in self.shifts.items()
            for name in shift.names
        ]

    def name(self, indices: Iterable[int], most: int = 5) -> str:
        return listing([self.labels[index] for index in indices], most)

    def in_own_units(self, values: Array) -> Array:
        pairs = zip(self.components, values, strict=True)
        return np.array([component.centre + component.scale * value for component, value in pairs])

    @cached_property
    def start(self) -> Start:
        try:
            return find_start(self.problem)
        except UnsettledCut as cut:
            summary = self.components[cut.index].summary
            values = ", ".join(f"{value:g}" for value in cut.candidates[:8])
            raise SummaryError(
                f"The study's {summary} could be any of {values}, and so many rows share a value "
                f"that the choice matters. Add a row that reports the {summary}, or write the cut "
                f"as a number, as in {summary.variable} <= {cut.candidates[0]:g}.",
                summary,
                f"it rests on the study's {summary}, which could be any of {values}",
            ) from None
        except (NotIntegrable, np.linalg.LinAlgError):
            raise EstimationError(
                "The constraints are singular or not finite at the reported values. Check the "
                "summaries' units against the data, or use moments='empirical' or method='robust'."
            ) from None

    def solve(self, start: Start | None = None) -> Solution:
        """Raises NotSolved if the iterated estimator fails. `start` is that of redrawn rows."""
        settings, mapping = self.model.settings, self.model.to_coefficients
        if not self.components:
            return ipd_only(self.problem, mapping)
        start = start or self.start
        if settings.robust:
            return robust(
                start, mapping, None if settings.drift == "auto" else float(settings.drift)
            )
        if settings.method == "one-step" or (not start.system.df and start.status == "converged"):
            return one_step(start)
        if start.status != "converged":
            raise NotSolved(singular=True)
        return iterate(start.system)


def assemble(model: Model, summaries: Sequence[Summary], shifts: Shifts) -> Analysis:
    """The robust method sets aside what our rows cannot speak to. The others refuse it."""
    usable = [summary.for_fitting() for summary in distinct(summaries)]
    if not model.settings.robust:
        return _assemble(model, usable, shifts)
    aside = screen(model, usable)
    while True:
        gone = {each.summary for each in aside}
        usable = [summary for summary in usable if summary not in gone]
        try:
            analysis = _assemble(model, usable, shifts, tuple(aside))
            if not usable or analysis.start:
                return analysis
        except SummaryError as error:
            refused = [each for each in usable if depends_on(each, error.summary)]
            if not error.unlike or not refused:
                raise
            aside += [
                SetAside(each, error.unlike, not model.reads_directly(each)) for each in refused
            ]


def _assemble(
    model: Model, summaries: list[Summary], shifts: Shifts, aside: tuple[SetAside, ...] = ()
) -> Analysis:
    by_study: dict[str, list[Summary]] = {}
    for summary in summaries:
        by_study.setdefault(summary.study, []).append(summary)
    built = {name: make_shift(model, shifts[name], own) for name, own in by_study.items()}
    problem, components = _problem(model, by_study, built)
    curved = any(not model.reads_directly(summary) for summary in summaries)
    for _ in range(
        ANCHOR_ROUNDS if model.family.censored and curved and len(problem.origin.shift) else 0
    ):
        # Pseudo-values hold near the weights that they were made with, so those follow the shift.
        system, status = Analysis(model, problem, components, built, shifts).start
        if status == "converged":
            problem, components = _problem(model, by_study, built, system)
    if model.settings.pairs_shared and len(by_study) > 1:
        observed = problem
        if model.moments.integrated:
            observed = _assemble(model.observed(), summaries, shifts).problem
        problem = replace(
            problem, overlaps=observed.overlaps or overlaps(model, list(by_study), observed)
        )
    return Analysis(model, problem, components, built, shifts, aside)


def _problem(
    model: Model,
    by_study: dict[str, list[Summary]],
    shifts: dict[str, Shift],
    anchor: System | None = None,
) -> tuple[Problem, tuple[Component, ...]]:
    studies, components = [], list[Component]()
    for index, (name, own) in enumerate(by_study.items()):
        shift, functionals = shifts[name], None
        if model.family.censored:
            theta, tilt = np.zeros(len(shift.names)), np.ones(len(model.rows))
            if anchor is not None:
                theta = anchor.point.shift[anchor.problem.blocks[index][2]]
                tilt = anchor.problem.shift_weights(index, anchor.point.shift)
            log_ratios = dict(zip(shift.times, theta[len(theta) - len(shift.times) :], strict=True))
            writer: StudyWriter = _written(survival := SurvivalWriter(model, own, tilt, log_ratios))
            functionals = survival.functionals(theta)
        else:
            writer = _written(StudyWriter(model, own))
        written = [writer.written[index] for index in range(len(writer.summaries))]
        components += [component for _, _, component in written]
        equations = Equations([equation for equation, _, _ in written])
        studies.append(
            Study(
                own[0].n,
                writer.quantities(),
                equations,
                choose_law(model, shift, writer.needs_raw_outcome),
                model.require_scale() if equations.edges else OutcomeScale(),
                shift.key,
                len(shift.names),
                rows_in_study(model, name, own[0].n),
                functionals,
            )
        )
    problem = Problem(
        model.family, model.rows, model.likelihood, tuple(studies), model.moments, model.sampling
    )
    return problem, tuple(components)


def own_values(model: Model, template: list[Summary]) -> list[Summary]:
    """What a study with the model's rows would report: coefficients, and survival probabilities."""
    blank = [row._replace(value=1.0, lower=None, upper=None).for_fitting() for row in template]
    blank = [row._replace(value=np.nan, decimals=None, se=None) for row in blank]
    if model.family.censored:
        writer = _written(SurvivalWriter(model, blank, np.ones(len(model.rows)), {}))
    else:
        writer = _written(StudyWriter(model, blank))
    own = (writer.written[index] for index in range(len(blank)))
    return [c.summary._replace(value=c.centre + c.scale * q.value) for _, q, c in own]


def _written(writer: StudyWriter) -> StudyWriter:
    # The list grows as we go: writing one summary can call for an unreported one.
    for index, summary in enumerate(writer.summaries):
        try:
            if index in writer.written:
                continue
            if summary.model and not writer.model.family.censored:
                write_regression(writer, index)
            else:
                writer.write(index)
        except CMLEError as error:
            message = f"Study {summary.study!r}, {summary}: {error}"
            unlike = str(error).split(". ")[0] if isinstance(error, Unlike) else ""
            raise SummaryError(message, summary, unlike) from None
    return writer
