"""A shift formula becomes h(x), h(y) and the law that integrates against exp(θᵀh(y))."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from cmlekit.assemble.model import Model, affine_map, whiten
from cmlekit.assemble.survival import baseline_times
from cmlekit.describe.encoding import encode_with_constant
from cmlekit.describe.formulas import Term, parse_shift
from cmlekit.describe.grammar import format_name
from cmlekit.describe.summary import Summary
from cmlekit.errors import CMLEError
from cmlekit.estimate.families import Binomial
from cmlekit.estimate.integrals import ClosedForm, Law, Observed, Quadrature, find_jumps
from cmlekit.estimate.rows import Array, independent_rows


class Shift(NamedTuple):
    """The terms' own coefficients are `to_coefficients` @ θ. Terms of the outcome come last.

    In a Cox model they are no weights, but the log ratio of baseline hazards up to each of `times`.
    """

    names: tuple[str, ...]
    to_coefficients: Array
    key: str | None
    outcome_terms: int = 0
    slope: float | None = None
    h: Callable[[Array], Array] | None = None
    times: tuple[float, ...] = ()

    def formula(self, model: Model) -> str:
        """One that gives the same shift."""
        names = self.names[: len(self.names) - len(self.times)]
        return " + ".join([*names, *[model.parsed.response.source] * bool(self.times)])


def make_shift(model: Model, formula: str | None, summaries: Sequence[Summary]) -> Shift:
    """With no formula, one is chosen."""
    if not model.family.censored:
        return (
            choose_shift(model, summaries)
            if formula is None
            else build_shift(model, parse_shift(formula))
        )
    terms = parse_shift(formula or "")
    of_x = [term for term in terms if not set(term.names) & set(model.outcomes)]
    for term in terms:
        if term not in of_x and set(term.variables(model.data)) - set(model.outcomes):
            raise CMLEError(
                f"The shift term {term.text!r} is not supported with family='cox'. Name the time "
                "alone, for a study with another baseline hazard."
            )
    shift = choose_shift(model, summaries) if formula is None else build_shift(model, of_x)
    times = baseline_times(model, summaries) if formula is None or len(of_x) < len(terms) else []
    if not times:
        return shift
    h = np.zeros((len(shift.names) + len(times), len(model.rows)))
    h[: len(shift.names)] = model.rows.columns[shift.key] if shift.key else 0.0
    names = (
        *shift.names,
        *(f"baseline hazard to {time:g}".removesuffix(" to inf") for time in times),
    )
    mapping = block_diag(shift.to_coefficients, np.eye(len(times)))
    return Shift(names, mapping, model.add_column(h), times=tuple(times))


def build_shift(model: Model, terms: Sequence[Term]) -> Shift:
    if not terms:
        return Shift((), np.empty((0, 0)), None)
    of_y = [t for t in terms if set(t.names) & set(model.modelled)]
    for term in of_y:
        if set(term.variables(model.data)) - set(model.outcomes):
            raise CMLEError(
                f"The shift term {term.text!r} mixes the outcome with a covariate, but the model's "
                "shift is a weight in x times a weight in y. Drop it, or use moments='empirical'."
            )
    of_x = [term for term in terms if term not in of_y]
    parts = [_Part(model, group) for group in (of_x, of_y) if group]
    shift = Shift(
        tuple(name for part in parts for name in part.encoder.names[1:]),
        block_diag(*(part.matrix[1:, 1:].T for part in parts))
        if len(parts) > 1
        else parts[0].matrix[1:, 1:].T,
        model.add_column(
            np.vstack([part.values for part in parts]) if len(parts) > 1 else parts[0].values
        ),
    )
    if not of_y:
        return shift
    part = parts[-1]
    return shift._replace(outcome_terms=len(part.values), slope=part.slope(), h=part.at)


def choose_shift(model: Model, summaries: Sequence[Summary]) -> Shift:
    """A term for everything that the table describes: each variable or level, and the outcome."""
    rows, outcomes = model.observations, set(model.outcomes)
    described = {
        f"I({summary.variable})" if summary.event else format_name(summary.variable): overall
        for summary in summaries
        if model.reads_directly(summary)
        and not outcomes & set((overall := summary._replace(subgroup=())).variables)
    }
    level = not model.family.censored and any(map(model.shows_level, summaries))
    names = [*described, *[model.parsed.response.source] * level]
    values = np.empty((len(names), len(model.rows)))
    values[len(described) :] = model.response
    for row, summary in zip(values, described.values(), strict=False):
        row[:] = rows.subject(summary)
        if (present := rows.present(summary.variables)) is not None:
            row[~present] = row[present].mean()
    values -= values.mean(axis=1, keepdims=True)
    kept = independent_rows(values)
    if not kept:
        return Shift((), np.empty((0, 0)), None)
    values, names = values if len(kept) == len(names) else values[kept], [names[i] for i in kept]
    matrix = whiten(values, names, "shift's terms", centred=False).matrix
    return Shift(tuple(names), matrix.T, model.add_column(values))


class _Part:
    """The terms in x, or the terms in y, standardised over the rows."""

    def __init__(self, model: Model, terms: Sequence[Term]) -> None:
        self.model, self.terms = model, terms
        names = [name for term in terms for name in term.variables(model.data)]
        present = model.observations.present(set(names) - {*model.covariates, *model.outcomes})
        if present is None:
            values, self.encoder = encode_with_constant(terms, model.data)
        else:  # a row that lacks a term's variable gets that term's mean
            known, self.encoder = encode_with_constant(terms, model.data[present])
            values = np.repeat(known.mean(axis=1, keepdims=True), len(present), axis=1)
            values[:, present] = known
        self.centre, self.matrix = whiten(values, self.encoder.names, "shift's terms", centred=True)
        self.values = values[1:].copy()
        if not len(self.values):
            raise CMLEError(f"The shift term {terms[0].text!r} is constant in the data. Drop it.")

    def at(self, y: Array) -> Array:
        """h at any values of the working outcome."""
        model, text = self.model, " + ".join(term.text for term in self.terms)
        raw = model.require_scale().to_raw(y)
        raw = np.round(raw, 9) if model.family.discrete else raw
        try:
            values = self.encoder(pd.DataFrame({model.outcomes[0]: raw}))
        except CMLEError:
            values = np.array([[np.nan]])
        if not np.isfinite(values).all():
            raise CMLEError(
                f"The shift {text!r} is not defined for every outcome that a {model.family.name} "
                "model allows. Choose other terms or another family, or use moments='empirical'."
            )
        return np.asarray(self.matrix @ (values - self.centre[:, None]))[1:]

    def slope(self) -> float | None:
        """∂h/∂y if h is linear in the working outcome, so that the closed forms apply."""
        model, y = self.model, self.model.rows.outcome
        line = affine_map(y, self.values[0]) if len(self.values) == 1 else None
        if line and (
            isinstance(model.family, Binomial) or self.terms[0].text == model.parsed.response.text
        ):
            return line[1]
        model.require_scale()
        sample = slice(0, 50)
        if not np.allclose(self.at(y[sample][::-2]), self.values[:, sample][:, ::-2], atol=1e-6):
            raise CMLEError(
                f"The shift term {self.terms[0].text!r} depends on the whole column, not on each "
                "outcome alone. Write its constants out as numbers."
            )
        if line:
            with suppress(CMLEError):
                beyond = np.array([y.min() / 2 - 5 * (y.min() < 0), 2 * y.max() + 5])
                beyond = np.round(beyond) if model.family.discrete else beyond
                if np.allclose(self.at(beyond)[0], line[0] + line[1] * beyond, atol=1e-6):
                    return line[1]
        return None


def choose_law(model: Model, shift: Shift, needs_raw_outcome: bool) -> Law:
    if not model.moments.integrated:
        return Observed(model.family)
    if not needs_raw_outcome and (shift.h is None or shift.slope is not None):
        return ClosedForm(model.family, shift.slope)
    model.require_scale()
    y, h = model.rows.outcome, shift.h or _no_terms
    smooth = model.family.discrete or shift.h is None or shift.slope is not None
    jumps = np.empty(0) if smooth else find_jumps(h, y.min(), y.max())
    return Quadrature(model.family, shift.outcome_terms, h, partial(_raw_outcome, model), jumps)


def _no_terms(y: Array) -> Array:
    return np.empty((0, len(y)))


def _raw_outcome(model: Model, y: Array) -> Array:
    """The outcome in its own units, standardised."""
    column = model.column(model.outcomes[0])
    return (model.require_scale().to_raw(y) - column.centre) / column.scale
