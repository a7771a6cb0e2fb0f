"""Checks on the constraints themselves: their count, their conditioning, and what they pin down."""

import numpy as np

from cmlekit.assemble.analysis import Analysis
from cmlekit.checks.finding import Finding, blame, combine, grade
from cmlekit.errors import listing
from cmlekit.estimate.rows import Array
from cmlekit.estimate.system import RANK_TOLERANCE, System

FEW_ROWS = 5
# With fewer rows than this per effective summary, 95% intervals cover about 92% or less.
ROWS_PER_SUMMARY = 20
# Standard errors of the log weights, in their worst direction. See docs/diagnostics.md.
WEAK_SHIFT, LOST_SHIFT = 0.5, 2.0
# Healthy tables with exact values reach 1e6 by chance in a few draws in a hundred.
POOR_CONDITION, BAD_CONDITION = 3e6, 1e9


def informs_coefficients(analysis: Analysis) -> bool:
    problem, (system, status) = analysis.problem, analysis.start
    size = len(analysis.model.names)
    gain = np.sum((system.sensitivity @ system.root) ** 2, axis=1) / problem.n
    alone = np.diag(problem.likelihood.covariance(problem.n))
    return status == "converged" and bool((gain > 1e-10 * alone)[:size].any())


def _what_to_add(analysis: Analysis) -> str:
    outcome = analysis.model.outcomes[0]
    advice = f"Add means of the covariates within strata of {outcome}, or its mean within subgroups"
    if analysis.model.family.censored:
        advice = "Add survival within subgroups, or a smaller model's hazard ratios"
    if not analysis.shift_labels:
        return advice + "."
    given = {s.subject for s in analysis.summaries if not s.subgroup}
    if all(label.rpartition(": ")[2].partition("[")[0] in given for label in analysis.shift_labels):
        return advice + ", or use fewer terms in the shift."
    return (
        f"{advice}, and the overall mean of each term in the shift "
        f"({listing(analysis.shift_labels)}); or use fewer terms in the shift."
    )


def can_help(analysis: Analysis) -> Finding:
    system = analysis.start.system
    equations = np.count_nonzero(~system.point.pinned)
    counts = (
        f"dim ψ = {equations} (rank {system.df + system.nuisance_rank}) and dim θ = "
        f"{system.nuisance_jacobian.shape[1]} (rank {system.nuisance_rank})"
    )
    if system.df == 0 and system.point.pinned.any() and not analysis.shift_labels:
        tied = analysis.name(np.flatnonzero(system.point.pinned))
        message = (
            f"The summaries cannot help, so this is the IPD-only fit: so many rows tie at {tied} "
            "that a quantile says next to nothing. Give means, or the share at or below each value."
        )
        return Finding("fail", 0, message)
    if system.df == 0:
        message = (
            f"The summaries cannot help, so this is the IPD-only fit: {counts}, so all of them "
            f"({listing(analysis.summaries, 3)}) are spent on the shift and on unreported values. "
            "They still describe the study's population, for effect()."
        )
        return Finding("fail", 0, f"{message} {_what_to_add(analysis)}")
    if analysis.start.status == "converged" and not informs_coefficients(analysis):
        message = (
            "The summaries cannot help, so this is the IPD-only fit: what the shift leaves of them "
            f"({listing(analysis.summaries, 3)}) describes only the covariates."
        )
        return Finding("warn", system.df, f"{message} {_what_to_add(analysis)}")
    return Finding("ok", system.df, f"{counts}, which leaves {system.df} to sharpen the estimates.")


def small_subgroups(analysis: Analysis) -> Finding | None:
    small = [i for i, component in enumerate(analysis.components) if component.rows < FEW_ROWS]
    if not small:
        return None
    return Finding(
        "warn",
        len(small),
        f"Fewer than {FEW_ROWS} of our rows stand behind {analysis.name(small)}, too few for the "
        "normal approximation. Use method='robust', drop these summaries, or merge their "
        "subgroups.",
        blame(analysis, small),
    )


def too_many(analysis: Analysis) -> Finding | None:
    """Theorem 1 takes P as known, but our rows estimate tr(P mean ψψᵀ) directions' worth of it."""
    system, n = analysis.start.system, analysis.problem.n
    effective = float(np.sum(system.projection * system.sums.outer))
    if (
        analysis.problem.sampling.corrected
        or n >= ROWS_PER_SUMMARY * effective
        or not informs_coefficients(analysis)
    ):
        return None
    return Finding(
        "warn",
        effective,
        f"The summaries are many for {n:.0f} rows: there are {n / effective:.0f} rows for each "
        f"one that counts, and below {ROWS_PER_SUMMARY} the intervals tend to be too narrow. Use "
        "method='robust', which corrects for that, or one form of summary or coarser strata.",
    )


def dimension(analysis: Analysis) -> Finding:
    system, reported = analysis.start.system, analysis.problem.reported
    notes = {
        "Some of these follow from the others, which is harmless": system.redundancy.identities.any(
            axis=1
        ),
        "These do not involve β, and only help the others": np.abs(system.sums.by_beta).max(axis=1)
        < 1e-12,
    }
    finding = can_help(analysis)
    message = finding.message
    for note, concerned in notes.items():
        if (concerned & reported).any():
            message += f" {note}: {analysis.name(np.flatnonzero(concerned & reported), 3)}."
    if system.point.pinned.any():
        names = analysis.name(np.flatnonzero(system.point.pinned))
        message += f" So many rows tie at these that they serve only as fixed cuts: {names}."
    return combine(finding._replace(message=message), too_many(analysis))


def identification(analysis: Analysis) -> Finding:
    system, status = analysis.start
    theta = system.point.shift
    if not len(theta):
        if status == "converged":
            return Finding("ok", 0.0, "There is no shift to identify.")
        names = analysis.name(np.flatnonzero(system.free))
        return Finding(
            "fail",
            np.inf,
            f"No value of {names} fits the summaries, so they are left unused. Check their units, "
            "or report that value.",
        )
    error, direction = system.weakest_shift
    terms = _leading_terms(analysis, direction if status == "converged" else theta)
    remedy = f"Add the study's overall mean of {terms}, or drop it from the shift."
    given = {
        s.subject
        for s in analysis.summaries
        if s.statistic in ("mean", "proportion") and not s.subgroup
    }
    if all(term.rpartition(": ")[2].partition("[")[0] in given for term in terms.split(" and ")):
        remedy = (
            f"The study's mean of {terms} is at the edge of what our rows allow, or the "
            f"other summaries contradict it."
        )
    if status == "boundary":
        return Finding(
            "fail",
            np.inf,
            f"The shift in {terms} reaches the limit beyond which the shifted "
            f"{analysis.model.family.name} density does not integrate, so the summaries are left "
            "unused. Use a slower-growing term such as a logarithm, moments='empirical' or "
            "method='robust'.",
        )
    if status == "runaway":
        return Finding(
            "fail",
            np.inf,
            f"The shift in {terms} runs off to infinity, so the summaries are left unused. "
            f"{remedy} If the study took only part of our population, drop that term from the "
            "shift and its mean from the table, and say so in each other row's subgroup.",
        )
    if np.isinf(error):
        return Finding(
            "fail", error, f"The summaries do not determine the shift in {terms}. {remedy}"
        )
    verdict = grade(fail=error > LOST_SHIFT, warn=error > WEAK_SHIFT)
    figure = f"the log weights have a standard error of {error:.2g} at worst, along {terms}"
    if verdict == "ok":
        return Finding(verdict, error, f"The summaries pin down the shift: {figure}.")
    return Finding(
        verdict,
        error,
        f"The shift is weakly identified: {figure}. Intervals may be too narrow. {remedy} "
        "method='robust' allows for it.",
    )


def _leading_terms(analysis: Analysis, direction: Array) -> str:
    sizes = []
    for shift, (_, _, part) in zip(analysis.shifts.values(), analysis.problem.blocks, strict=True):
        if shift.names:
            spreads = np.linalg.norm(np.linalg.inv(shift.to_coefficients), axis=0)
            sizes += list(np.abs(shift.to_coefficients @ direction[part]) * spreads)
    order = np.argsort(sizes)[::-1][:3]
    return " and ".join(analysis.shift_labels[i] for i in order if sizes[i] >= 0.5 * max(sizes))


def paper_matrix(system: System) -> Array:
    """Theorem 1's J, in standardised units. A direction of φ that is known exactly is left out."""
    problem, sums = system.problem, system.sums
    reported = problem.reported & ~system.point.pinned
    variance = system.table_variance[reported][:, reported]
    eigenvalues, vectors = np.linalg.eigh(variance)
    kept = eigenvalues > RANK_TOLERANCE * eigenvalues.max(initial=0)
    slopes = [
        sums.by_beta,
        sums.by_quantity[:, reported] @ vectors[:, kept],
        system.nuisance_jacobian,
    ]
    jacobian = np.hstack(slopes)[~system.point.pinned]
    curvature = np.zeros((jacobian.shape[1],) * 2)
    size, count = sums.by_beta.shape[1], np.count_nonzero(kept)
    curvature[:size, :size] = problem.likelihood.information
    curvature[size : size + count, size : size + count] = np.diag(1 / eigenvalues[kept])
    outer = sums.outer[~system.point.pinned][:, ~system.point.pinned]
    return np.block([[curvature, jacobian.T], [jacobian, -outer]])


def spectra(system: System) -> tuple[Array, Array, Array]:
    """The singular values of J; the eigenvalues of the scaled Ω that count; its weakest vector."""
    eigenvalues, vectors = np.linalg.eigh(system.centred_omega)
    kept = eigenvalues > RANK_TOLERANCE * max(eigenvalues[-1], 1.0)
    of_j = np.sort(np.abs(np.linalg.eigvalsh(paper_matrix(system))))[::-1]
    return of_j, eigenvalues[kept][::-1], vectors[:, kept.argmax()]


def conditioning(analysis: Analysis) -> Finding:
    of_j, of_omega, weakest = spectra(analysis.start.system)
    condition = float(of_omega[0] / of_omega[-1]) if len(of_omega) else 1.0
    raw = f"{of_j[0] / of_j[-1]:.2g}" if of_j[-1] > 1e-15 * of_j[0] else "infinite"
    loads = np.abs(weakest) * analysis.problem.reported
    behind = [int(i) for i in np.argsort(-loads) if loads[i] > 0.3 * loads.max()]
    message = (
        f"The scaled Ω, which we judge by, has condition number {condition:.2g}; J's is {raw}. "
        f"The weakest direction rests on {analysis.name(behind, 3)}."
    )
    status = grade(fail=condition > BAD_CONDITION, warn=condition > POOR_CONDITION)
    if status == "ok":
        return Finding(status, condition, message)
    message += (
        " These nearly repeat one another, so the fit leans on their last digits. Drop one, or "
        "give their rounding in the `decimals` column."
    )
    return Finding(status, condition, message, blame(analysis, behind))
