"""Does the table agree with itself, and is it in our units?"""

from collections import defaultdict

import numpy as np

from cmlekit.assemble.analysis import Analysis
from cmlekit.checks.agreement import table_suspects
from cmlekit.checks.finding import Finding, blame, combine, grade
from cmlekit.describe.summary import Summary
from cmlekit.errors import listing


def arithmetic(analysis: Analysis) -> Finding:
    redundancy = analysis.start.system.redundancy
    count = redundancy.identities.shape[1]
    if redundancy.excess <= 1:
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
    suspects: list[Summary] = []
    details, impossible = [], False
    for component in analysis.components:
        summary = component.summary
        if summary.model or np.isnan(summary.value) or not summary.value:
            continue
        values = analysis.model.observations.subject(summary).astype(float, copy=False)
        ours, sd = analysis.model.observations.statistic(summary), values.std()
        location = summary.statistic not in ("sd", "variance")
        outside = location and not values.min() <= summary.value <= values.max()
        if outside and (values.min(), values.max()) == (0, 1) and 1 < summary.value <= 100:
            guess = "a percentage, not a proportion"
        else:
            # A location near zero can be ten times another by chance.
            firm = not location or abs(ours) > 5 * sd / np.sqrt(component.rows)
            far = not location or abs(summary.value - ours) > sd * max(
                0.5, 6 / np.sqrt(component.rows)
            )
            if not (
                firm
                and far
                and summary.value * ours > 0
                and (outside or not location or values.min() >= 0)
            ):
                continue
            power = np.log10(summary.value / ours)
            if not round(power) or abs(power - round(power)) > 0.2:
                continue
            guess = f"{10.0 ** round(power):g} times ours, as if in other units"
        suspects.append(summary)
        impossible |= outside
        details.append(
            f"The {summary} is {summary.value:g} against our {ours:.3g}: it looks like {guess}."
        )
    if not suspects:
        return None
    message = f"{' '.join(details[:3])} Convert it to the units of the individual data."
    return Finding(grade(fail=impossible, warn=True), len(suspects), message, tuple(suspects))


def consistency(analysis: Analysis, *, linearised: bool) -> Finding:
    main = (
        arithmetic(analysis)
        if linearised
        else Finding("ok", 0.0, "No value looks like other units.")
    )
    return combine(main, _other_units(analysis), _outside_its_parts(analysis))
