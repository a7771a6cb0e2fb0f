"""Does the table agree with itself, and is it in our units?"""

from collections import defaultdict

import numpy as np

from cmlekit.assemble.analysis import Analysis
from cmlekit.checks.agreement import table_suspects
from cmlekit.checks.finding import Finding, blame, combine, grade
from cmlekit.describe.units import other_units
from cmlekit.errors import listing


def arithmetic(analysis: Analysis) -> Finding:
    redundancy = analysis.start.system.redundancy
    count = redundancy.identities.shape[1]
    # Our rows can make an identity that the study's do not have, as where a cell of ours is empty.
    if redundancy.excess <= 1 or analysis.set_aside:
        held = (
            f"The table's {count} arithmetic identities hold within rounding, and no"
            if count
            else "No"
        )
        return Finding("ok", redundancy.excess**0.5, f"{held} value looks like other units.")
    suspects = table_suspects(analysis)
    return Finding(
        grade(fail=redundancy.gross > 0, warn=True),
        redundancy.excess**0.5,
        "The table contradicts itself beyond its rounding: in our rows some of these follow from "
        f"the others, but the values do not: {analysis.name(suspects, 8)}. Look for a misprint or "
        "swapped columns. If the values are rounded, say how in the `decimals` column.",
        blame(analysis, suspects),
    )


def _outside_its_parts(analysis: Analysis) -> Finding | None:
    """An overall mean lies between those of the subgroups that make it up, whatever their sizes."""
    overall, parts = {}, defaultdict(list)
    for summary in analysis.summaries:
        if summary.statistic in ("mean", "proportion"):
            subject = summary.key[:3]
            if summary.subgroup:
                parts[
                    subject, summary.form, frozenset(c.variable for c in summary.subgroup)
                ].append(summary)
            else:
                overall[subject] = summary
    broken = []
    for (subject, _, _), group in parts.items():
        whole = overall.get(subject)
        if whole is None or len(group) < 2:
            continue
        allowance = whole.rounding + max(each.rounding for each in group) + 1e-12 * abs(whole.value)
        values = [each.value for each in group]
        if not min(values) - allowance <= whole.value <= max(values) + allowance:
            cover = np.sum(
                [analysis.model.observations.mask(each.subgroup) for each in group], axis=0
            )
            if (cover == 1).all():
                broken += [whole, *group]
    if not broken:
        return None
    return Finding(
        "fail",
        len(broken),
        f"An overall mean is not between the means of its subgroups: {listing(broken)}. "
        "Look for a misprint.",
        tuple(broken),
    )


def _other_units(analysis: Analysis) -> Finding | None:
    rows = analysis.model.observations
    plain = (summary for summary in analysis.summaries if analysis.model.reads_directly(summary))
    found = {s: units for s in plain if (units := other_units(rows, s, rows.members(s)))}
    if not found:
        return None
    details = [f"The {summary} is {units.reason}." for summary, units in found.items()]
    return Finding(
        grade(fail=any(units.impossible for units in found.values()), warn=True),
        len(found),
        f"{' '.join(details[:3])} Convert it to the units of the individual data.",
        tuple(found),
    )


def unlogged_ratios(analysis: Analysis) -> Finding | None:
    """Coefficients on a log scale whose logarithms are much nearer to ours than they are."""
    if analysis.model.family.ratio_name is None or not any(s.model for s in analysis.summaries):
        return None
    system, by_model = analysis.start.system, defaultdict(list)
    for index, (summary, _, scale, _, _, ours) in enumerate(analysis.components):
        if not np.isnan(summary.value + ours) and summary.statistic == "coefficient":
            by_model[summary.study, summary.model, summary.subgroup].append(
                (index, summary, scale, ours)
            )
    if not by_model:
        return None
    errors = system.in_quantities(system.in_quantities(system.sums.outer + system.noise).T)
    suspects = []
    for rows in by_model.values():
        gains = {}
        for index, summary, scale, ours in rows:
            if summary.value > 0:
                variance = scale**2 * errors[index, index] / analysis.problem.n
                as_given, as_ratio = summary.value - ours, np.log(summary.value) - ours
                gains[index] = as_given**2 / variance, as_ratio**2 / variance
        # One value needs to be far out. A model whose values are all positive may be all ratios.
        given, logged = np.sum([*gains.values(), (0, 0)], axis=0)
        together = len(gains) == len(rows) and given - logged > 4 and logged < given / 2
        suspects += [i for i, (a, b) in gains.items() if together or (a - b > 6 and b < a / 4)]
    if not suspects:
        return None
    first, ratio = analysis.components[suspects[0]], analysis.model.family.ratio_name.lower()
    return Finding(
        "warn",
        len(suspects),
        f"These look like ratios typed in place of their logarithms: {analysis.name(suspects)}. "
        f"The first is {first.summary.value:g}; its logarithm is "
        f"{np.log(first.summary.value):.2f}, and our rows give {first.ours:.2f}. If so, write the "
        f"statistic as {ratio if ratio.endswith('ratio') else 'rate ratio'!r}.",
        blame(analysis, suspects),
    )


def consistency(analysis: Analysis, *, linearised: bool) -> Finding:
    main = (
        arithmetic(analysis)
        if linearised
        else Finding("ok", 0.0, "No value looks like other units.")
    )
    ratios = unlogged_ratios(analysis) if linearised else None
    return combine(main, _other_units(analysis), _outside_its_parts(analysis), ratios)
