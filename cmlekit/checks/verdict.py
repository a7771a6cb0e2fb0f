"""Solving an analysis, refusing where no answer exists, and saying what is already known of it."""

from cmlekit.assemble.analysis import Analysis
from cmlekit.checks import agreement, consistency, overlap, residuals, structure
from cmlekit.checks.finding import Finding
from cmlekit.errors import EstimationError
from cmlekit.estimate.hull import find_hull
from cmlekit.estimate.iterated import NotSolved, iterate
from cmlekit.estimate.solution import Solution, ipd_only, one_step

METHODS = ("one-step", "iterated")


def solve(analysis: Analysis, method: str) -> Solution:
    if not analysis.components:
        return ipd_only(analysis.problem)
    impossible = agreement.out_of_range(analysis)
    if impossible:
        raise EstimationError(impossible.message, "infeasible")
    start = analysis.start
    if method == "one-step" or (not start.system.df and start.status == "converged"):
        return one_step(start)
    singular = start.status != "converged"
    if not singular:
        try:
            return iterate(start.system)
        except NotSolved as failure:
            singular = failure.singular
    failed = "The iterated estimator failed."
    hull = agreement.hull(analysis, find_hull(start.system))
    if hull.status == "fail":
        raise EstimationError(f"{failed} {hull.message}", "infeasible")
    if singular:
        check = structure.conditioning if start.status == "converged" else structure.identification
        raise EstimationError(f"{failed} Its system is singular. {check(analysis).message}")
    raise EstimationError(
        f"{failed} It ran out of iterations without converging. Run diagnose to see why, drop the "
        "summaries that it names, or use method='one-step'.",
        "out of iterations",
    )


def cautions(analysis: Analysis) -> list[str]:
    """What `fit` warns of: only what costs next to nothing once the fit is made."""
    if not analysis.components:
        return []
    system, status = analysis.start
    findings: list[Finding | None] = [
        structure.can_help(analysis),
        consistency.arithmetic(analysis),
    ]
    if agreement.compatibility_test(system).pvalue < 0.01:
        findings.append(agreement.compatibility(analysis))
    if system.df or status != "converged":
        findings.append(structure.identification(analysis))
    if structure.informs_coefficients(analysis):
        findings += [structure.small_subgroups(analysis), structure.too_many(analysis)]
        findings += residuals.quick_checks(analysis)
        if analysis.shift_labels:
            findings.append(overlap.overlap(overlap.shift_weights(analysis), tails=False))
    return [finding.message for finding in findings if finding and finding.status != "ok"]
