"""All eight checks, run as far as the input allows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cmlekit.assemble.analysis import Analysis, SummaryError, assemble
from cmlekit.assemble.model import Model
from cmlekit.checks import agreement, consistency, outcome_model, overlap, structure
from cmlekit.checks.finding import Finding, combine
from cmlekit.checks.verdict import solve
from cmlekit.describe.grammar import Quantile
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

    def add(self, check: str, finding: Finding | None) -> None:
        self.findings[check] = combine(self.findings[check], finding)


def run_checks(
    model: Model, summaries: Sequence[Summary], shifts: Mapping[str, str], method: str
) -> Report:
    """Summaries that `fit` would refuse are reported and set aside, and the rest are checked."""
    everything = usable = distinct(summaries)
    problems: list[tuple[str, Finding]] = []
    runnable = False
    while True:
        try:
            analysis = assemble(model, usable, shifts)
            runnable = bool(usable and analysis.start)
        except SummaryError as error:
            refused = [each for each in usable if _depends_on(each, error.summary)]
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
    if runnable:
        _check_fit(report, method)
    if usable:
        report.findings["consistency"] = consistency.consistency(analysis, linearised=runnable)
        report.add("hull", agreement.out_of_range(analysis))
    for check, finding in problems:
        report.add(check, finding)
    return report


def _depends_on(summary: Summary, refused: Summary) -> bool:
    if not np.isnan(refused.value):
        return summary == refused
    cuts = [(c.variable, c.value) for c in summary.comparisons]
    return (
        summary.study == refused.study
        and (refused.variable, Quantile(refused.quantile or 0)) in cuts
    )


def _check_fit(report: Report, method: str) -> None:
    analysis = report.analysis
    report.hull = find_hull(analysis.start.system)
    report.findings.update(
        dimension=structure.dimension(analysis),
        hull=agreement.hull(analysis, report.hull),
        conditioning=structure.conditioning(analysis),
        identification=structure.identification(analysis),
        compatibility=agreement.compatibility(analysis),
        outcome_model=outcome_model.outcome_model(analysis),
    )
    solution = one_step(analysis.start)
    if method == "iterated" and not agreement.out_of_range(analysis):
        try:
            solution = solve(analysis, method)
        except EstimationError as error:
            check = "hull" if error.reason == "infeasible" else "conditioning"
            report.add(check, Finding("fail", np.inf, str(error)))
    report.weights = overlap.shift_weights(analysis)
    report.weights["empirical-likelihood weights"] = row_weights(analysis.problem, solution)
    report.findings["overlap"] = overlap.overlap(report.weights)
    report.add("overlap", structure.small_subgroups(analysis))
