"""All eight checks, run as far as the input allows."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cmlekit.assemble.analysis import Analysis, SummaryError, assemble
from cmlekit.assemble.model import Model
from cmlekit.assemble.screening import depends_on
from cmlekit.assemble.settings import Shifts
from cmlekit.checks import agreement, borrowing, consistency, outcome_model, overlap, structure
from cmlekit.checks.finding import Finding, combine
from cmlekit.checks.hazards import proportional_hazards
from cmlekit.checks.verdict import refusing
from cmlekit.describe.summary import Summary, distinct
from cmlekit.errors import EstimationError
from cmlekit.estimate.hull import Hull, find_hull
from cmlekit.estimate.rows import Array
from cmlekit.estimate.solution import one_step, row_weights

CHECKS = (
    "dimension",
    "hull",
    "conditioning",
    "identification",
    "compatibility",
    "overlap",
    "outcome_model",
    "consistency",
)


@dataclass
class Report:
    """`analysis` holds the usable summaries. `hull` is None if the checks could not be run."""

    analysis: Analysis
    summaries: list[Summary]
    findings: dict[str, Finding]
    hull: Hull | None = None
    weights: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add(self, check: str, finding: Finding | None) -> None:
        self.findings[check] = combine(self.findings[check], finding)


def run_checks(model: Model, summaries: Sequence[Summary], shifts: Shifts) -> Report:
    """Summaries that `fit` would refuse are reported and set aside, and the rest are checked."""
    everything = usable = [summary.for_fitting() for summary in distinct(summaries)]
    problems: list[tuple[str, Finding]] = []
    runnable = False
    while True:
        try:
            analysis = assemble(model, usable, shifts)
            runnable = bool(analysis.components and analysis.start)
        except SummaryError as error:
            refused = [each for each in usable if depends_on(each, error.summary)]
            if not refused:
                raise
            check = "hull" if "no row" in str(error) else "dimension"
            problems.append((check, Finding("fail", np.nan, str(error), tuple(refused))))
            usable = [each for each in usable if each not in refused]
            continue
        except EstimationError as error:
            problems.append(("conditioning", Finding("fail", np.inf, str(error))))
        break

    skipped = Finding("warn", np.nan, "Not checked: mend the failure first.")
    if not everything:
        skipped = Finding("ok", 0.0, "There are no summaries: this is the IPD-only fit.")
    report = Report(analysis, everything, dict.fromkeys(CHECKS, skipped))
    if model.family.censored:
        report.findings["outcome_model"] = proportional_hazards(model)
    if runnable:
        _check_fit(report)
    if analysis.components:
        report.findings["consistency"] = consistency.consistency(analysis, linearised=runnable)
        if not model.settings.robust:
            report.add("hull", agreement.out_of_range(analysis))
    report.add("consistency", borrowing.suspects(analysis))
    for check, finding in problems:
        report.add(check, finding)
    return report


def _check_fit(report: Report) -> None:
    analysis, robust = report.analysis, report.analysis.model.settings.robust
    report.hull = find_hull(analysis.start.system)
    report.findings.update(
        dimension=structure.dimension(analysis),
        hull=agreement.hull(analysis, report.hull),
        conditioning=structure.conditioning(analysis),
        identification=structure.identification(analysis),
        compatibility=combine(agreement.compatibility(analysis), agreement.level(analysis)),
        outcome_model=outcome_model.outcome_model(analysis),
    )
    solution = analysis.solve() if robust else one_step(analysis.start)
    if analysis.model.settings.method == "iterated" and not agreement.out_of_range(analysis):
        try:
            with refusing(analysis):
                solution = analysis.solve()
        except EstimationError as error:
            check = "hull" if error.reason == "infeasible" else "conditioning"
            report.add(check, Finding("fail", np.inf, str(error)))
    report.weights = overlap.shift_weights(analysis)
    report.weights["empirical-likelihood weights"] = row_weights(analysis.problem, solution)
    report.findings["overlap"] = overlap.overlap(report.weights)
    report.notes = borrowing.notes(analysis, solution)
    if robust:
        _allow_for_robustness(report)
    else:
        report.add("overlap", structure.small_subgroups(analysis))
        report.add("dimension", borrowing.beyond_pooling(analysis, solution))


def _allow_for_robustness(report: Report) -> None:
    """The robust fit solves for no η and has a prior on the shift, so these cannot break it."""
    remarks = {
        "hull": "No weights on our rows give the table exactly. The robust fit needs none.",
        "conditioning": "Some summaries nearly repeat one another. Drift allows for that.",
        "identification": "The table says little of part of the shift. The intervals allow for "
        "that.",
    }
    for check, remark in remarks.items():
        if report.findings[check].status != "ok":
            report.findings[check] = Finding("ok", report.findings[check].value, remark)
    if (found := report.findings["overlap"]).status != "ok":
        report.findings["overlap"] = Finding(
            "warn",
            found.value,
            f"The study's population overlaps ours poorly: in effect {found.value:.0f} of our rows "
            "resemble it. See in plot_sensitivity whether a conclusion rests on the table.",
        )
