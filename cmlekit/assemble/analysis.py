"""A model, a table of summaries and a shift, joined into the estimator's problem."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cmlekit.assemble.coefficients import write_regression
from cmlekit.assemble.model import Model
from cmlekit.assemble.shifts import Shift, build_shift, choose_law
from cmlekit.assemble.statistics import Component, StudyWriter
from cmlekit.describe.columns import require_columns, require_frame
from cmlekit.describe.formulas import parse_shift
from cmlekit.describe.summary import Summary, distinct
from cmlekit.errors import CMLEError, EstimationError, listing
from cmlekit.estimate.cuts import UnsettledCut
from cmlekit.estimate.equations import Equations
from cmlekit.estimate.families import NotIntegrable
from cmlekit.estimate.problem import OutcomeScale, Problem, Study
from cmlekit.estimate.rows import Array
from cmlekit.estimate.start import Start, find_start


class SummaryError(CMLEError):
    """One summary cannot be stated in terms of the individual data."""

    def __init__(self, message: str, summary: Summary) -> None:
        super().__init__(message)
        self.summary = summary


def columns_needed(
    data: pd.DataFrame, summaries: Iterable[Summary], shifts: Iterable[str]
) -> list[str]:
    """The columns that the summaries and shifts read, checked to exist."""
    names: dict[str, None] = {}
    require_frame(data)
    for summary in summaries:
        for name in summary.variables:
            if name not in names:
                require_columns(data, [name], f", which the {summary} needs")
                names[name] = None
    for shift in shifts:
        variables = [name for term in parse_shift(shift) for name in term.variables(data)]
        require_columns(data, variables, f", which the shift {shift!r} needs")
        names.update(dict.fromkeys(variables))
    return list(names)


@dataclass(frozen=True)
class Analysis:
    """`components` label the problem's quantities, one for one. `shifts` are by study."""

    model: Model
    problem: Problem
    components: tuple[Component, ...]
    shifts: dict[str, Shift]
    shift_formulas: dict[str, str]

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
            ) from None
        except (NotIntegrable, np.linalg.LinAlgError):
            raise EstimationError(
                "The constraints are singular or not finite at the reported values. Check the "
                "summaries' units against the data, or use moments='empirical'."
            ) from None


def assemble(model: Model, summaries: Sequence[Summary], shifts: Mapping[str, str]) -> Analysis:
    by_study: dict[str, list[Summary]] = {}
    for summary in distinct(summaries):
        by_study.setdefault(summary.study, []).append(summary)
    studies, components, built = [], [], {}
    for name, own in by_study.items():
        built[name] = shift = build_shift(model, shifts[name])
        writer = _write_study(model, own)
        written = [writer.written[index] for index in range(len(writer.summaries))]
        components += [component for _, _, component in written]
        equations = Equations([equation for equation, _, _ in written])
        studies.append(
            Study(
                own[0].n,
                tuple(quantity for _, quantity, _ in written),
                equations,
                choose_law(model, shift, writer.needs_raw_outcome),
                model.require_scale() if equations.edges else OutcomeScale(),
                shift.key,
                len(shift.names),
            )
        )
    problem = Problem(model.family, model.rows, model.likelihood, tuple(studies), model.empirical)
    return Analysis(
        model, problem, tuple(components), built, {name: shifts[name] for name in built}
    )


def _write_study(model: Model, summaries: list[Summary]) -> StudyWriter:
    writer = StudyWriter(model, summaries)
    # The list grows as we go: writing one summary can call for an unreported one.
    for index, summary in enumerate(writer.summaries):
        try:
            if not summary.model:
                writer.write(index)
            elif index not in writer.written:
                write_regression(writer, index)
        except CMLEError as error:
            message = f"Study {summary.study!r}, {summary}: {error}"
            raise SummaryError(message, summary) from None
    return writer
