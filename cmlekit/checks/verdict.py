"""Refusing where no answer exists, and saying what is already known of one that does."""

from collections.abc import Iterator
from contextlib import contextmanager

from cmlekit.assemble.analysis import Analysis
from cmlekit.checks import agreement, borrowing, consistency, overlap, residuals, structure
from cmlekit.checks.finding import Finding, combine
from cmlekit.errors import EstimationError
from cmlekit.estimate.hull import find_hull
from cmlekit.estimate.iterated import NotSolved
from cmlekit.estimate.solution import Solution


@contextmanager
def refusing(analysis: Analysis) -> Iterator[None]:
    """Around a solver: an impossible table, or the solver's failure, becomes a clear error."""
    if not analysis.model.settings.robust and (impossible := agreement.out_of_range(analysis)):
        raise EstimationError(impossible.message, "infeasible")
    try:
        yield
    except NotSolved as failure:
        raise _explain(analysis, failure.singular) from None


def _explain(analysis: Analysis, singular: bool) -> EstimationError:
    failed, (system, status) = "The iterated estimator failed.", analysis.start
    hull = agreement.hull(analysis, find_hull(system))
    if hull.status == "fail":
        return EstimationError(f"{failed} {hull.message}", "infeasible")
    if singular:
        check = structure.conditioning if status == "converged" else structure.identification
        return EstimationError(f"{failed} Its system is singular. {check(analysis).message}")
    return EstimationError(
        f"{failed} It ran out of iterations without converging. Run diagnose to see why, drop the "
        "summaries that it names, or use method='one-step' or 'robust'.",
        "out of iterations",
    )


def cautions(analysis: Analysis, solution: Solution) -> list[str]:
    """What `fit` warns of: only what costs next to nothing once the fit is made."""
    findings: list[Finding | None] = [borrowing.suspects(analysis)]
    if analysis.components:
        findings += [structure.can_help(analysis), consistency.arithmetic(analysis)]
        findings.append(consistency.unlogged_ratios(analysis))
        if not analysis.model.settings.robust:
            findings += _where_the_table_is_trusted(analysis, solution)
    return [finding.message for finding in findings if finding and finding.status != "ok"]


def _where_the_table_is_trusted(analysis: Analysis, solution: Solution) -> list[Finding | None]:
    system, status = analysis.start
    findings = [agreement.level(analysis)]
    if agreement.compatibility_test(system).pvalue < 0.01:
        findings = [combine(agreement.compatibility(analysis), *findings)]
    if system.df or status != "converged":
        findings.append(structure.identification(analysis))
    if structure.informs_coefficients(analysis):
        findings += [borrowing.beyond_pooling(analysis, solution)]
        findings += [structure.small_subgroups(analysis), structure.too_many(analysis)]
        findings += residuals.quick_checks(analysis)
        if analysis.shift_labels:
            findings.append(overlap.overlap(overlap.shift_weights(analysis), tails=False))
    return findings
