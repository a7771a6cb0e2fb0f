"""People who are in our rows and a study, or in two studies."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from cmlekit.assemble.design import name_rows
from cmlekit.assemble.model import Model
from cmlekit.describe.grammar import parse_condition
from cmlekit.errors import CMLEError
from cmlekit.estimate.problem import Overlap, Problem
from cmlekit.estimate.rows import Array, symmetric_root
from cmlekit.estimate.start import find_start
from cmlekit.estimate.sums import psi_chunks


def rows_in_study(model: Model, study: str, size: float) -> Array | None:
    given = model.settings.rows_shared.get(study)
    if given is None:
        return None
    if isinstance(given, str):
        marks, present = model.observations[given], model.observations.present([given])
        odd = ~np.isin(marks, (0, 1)) | (model.observations.levels(given) is not None)
        odd = odd if present is None else odd | ~present
        if odd.any():
            raise CMLEError(
                f"Column {given!r} must be 1 or True for the rows that are in {study!r} and 0 for "
                f"the others, but is neither in {name_rows(model.data, odd)}. Recode it."
            )
    elif given is True or given is np.True_:
        marks = np.ones(len(model.rows))
    else:
        raise CMLEError(
            f"shared[{study!r}] is True, or the name of a column that marks our rows in that "
            f"study, not {given!r}. A number is for a pair of studies: {{('A', 'B'): 1000}}."
        )
    if marks.sum() > size:
        raise CMLEError(
            f"shared puts {marks.sum():.0f} of our rows in {study!r} "
            f"({name_rows(model.data, marks > 0)}), which has only {size:g} people. Check its n, "
            "or name a column that marks the rows that are in it."
        )
    return marks


def overlaps(model: Model, studies: list[str], observed: Problem) -> tuple[Overlap, ...]:
    """`observed` has empirical moments, from which we take the correlation of one person's φ."""
    system, rows = find_start(observed).system, observed.rows
    psi = np.hstack(list(psi_chunks(observed, system.point, rows, system.sums.log_mass)))
    found, seen = [], set()
    for pair, given in model.settings.pairs_shared.items():
        names = frozenset(map(str, pair))
        if len(pair) != 2 or len(names) != 2 or names in seen:
            raise CMLEError(f"shared has {pair!r}. Name each pair of different studies once.")
        seen.add(names)
        if not names <= set(studies):
            continue
        both = [studies.index(str(name)) for name in pair]
        sizes = [observed.studies[each].size for each in both]
        blocks = [observed.blocks[each][1] for each in both]
        weights = [observed.shift_weights(each, system.point.shift) for each in both]
        first, second = (psi[own] / w for own, w in zip(blocks, weights, strict=True))
        # The shared people are taken to lie between the two populations.
        between = rows.counts * np.sqrt(weights[0] * weights[1])
        covariance = np.zeros((len(first), len(second)))
        for condition, count in _counts(pair, given, min(sizes)).items():
            share = between * model.observations.mask(parse_condition(condition))
            if not share.any():
                raise CMLEError(f"None of our rows has {condition}, which shared names. Check it.")
            share /= share.sum()
            covariance += count * (first - (first @ share)[:, None]) * share @ second.T
        left, right = (symmetric_root(system.sums.second[b, b], inverse=True) for b in blocks)
        u, singular, v = np.linalg.svd(left @ covariance @ right, full_matrices=False)
        correlation = u * np.minimum(singular / np.sqrt(np.prod(sizes)), 1.0) @ v
        found.append(Overlap(both[0], both[1], correlation))
    return tuple(found)


def _counts(pair: tuple[Any, ...], given: Any, most: float) -> Mapping[str, float]:
    """By subgroup, as where two case-control studies share only their controls."""
    counts = given if isinstance(given, Mapping) else {"": given}
    if any(
        isinstance(n, bool) or not isinstance(n, Real) or not float(n) >= 0 for n in counts.values()
    ):
        raise CMLEError(
            f"shared[{pair!r}] is a number of people, or a dict of subgroup to number such as "
            f"{{'y == 0': 1200}}, not {given!r}."
        )
    if (total := sum(counts.values())) > most:
        raise CMLEError(
            f"Studies {pair[0]!r} and {pair[1]!r} cannot share {total:g} people: the smaller has "
            f"{most:g}. Check the number and each study's n."
        )
    return counts
