"""The regression on the individual rows: checked, put on a working scale, and fitted."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cmlekit.assemble.design import relative_weights, sampled_rows, sampling_of
from cmlekit.assemble.outcome import event_level, one_row_per_trial, plain_outcome, risk_sets
from cmlekit.assemble.settings import Settings
from cmlekit.describe.columns import (
    complete_rows,
    is_time,
    require_columns,
    require_frame,
)
from cmlekit.describe.encoding import encode, encode_with_constant, require_finite
from cmlekit.describe.formulas import INTERCEPT, Term, parse_formula
from cmlekit.describe.observed import Observations
from cmlekit.describe.study_model import INTERCEPTS
from cmlekit.describe.summary import Summary
from cmlekit.errors import CMLEError, listing
from cmlekit.estimate.families import FAMILIES, Cox, Gaussian
from cmlekit.estimate.glm import Likelihood, NoMaximum, expected_information
from cmlekit.estimate.moments import MOMENTS, Moments
from cmlekit.estimate.problem import OutcomeScale
from cmlekit.estimate.rows import (
    Array,
    Rows,
    constant,
    dependent_columns,
    transform_in_place,
    triangular_factor,
)
from cmlekit.estimate.terms import Column


class Whitening(NamedTuple):
    """Working columns are `matrix` @ (columns − centre). They are orthonormal over the rows."""

    centre: Array
    matrix: Array


def whiten(columns: Array, names: Sequence[str], what: str, *, centred: bool) -> Whitening:
    """In place. If `centred`, the first column is the constant and stays so."""
    centre = columns.mean(axis=1) if centred else np.zeros(len(columns))
    centre[0] = 0.0
    columns -= centre[:, None]
    factor = triangular_factor(columns)
    dependent = dependent_columns(factor)
    if dependent:
        first, *others = (names[index] for index in dependent)
        cause = f"is a combination of {listing(others)}"
        if not set(others) - {INTERCEPT}:
            cause = "is constant in the data"
        raise CMLEError(f"The {what} are collinear: {first} {cause}. Drop it.")
    matrix = np.linalg.inv(factor.T * np.sign(np.diag(factor)))
    transform_in_place(columns, matrix)
    return Whitening(centre, matrix)


def spread(values: Array) -> tuple[float, float]:
    """A centre and a positive scale."""
    centre = float(values.sum()) / len(values)
    deviations = values - centre
    scale = float(np.sqrt(deviations @ deviations / len(values)))
    return centre, scale if scale > 1e-13 * abs(centre) else max(abs(centre), 1.0)


def affine_map(source: Array, target: Array) -> tuple[float, float] | None:
    """(a, b) if target = a + b·source in every row, with b not zero."""
    low, high = source.argmin(), source.argmax()
    rise = float(target[high]) - float(target[low])
    if not rise or not np.isfinite(source[[low, high]]).all():
        return None
    slope = rise / (float(source[high]) - float(source[low]))
    intercept = float(target[low]) - slope * float(source[low])
    allowance = 1e-9 * abs(rise) + 1e-14 * abs(intercept)
    return (
        (intercept, slope)
        if np.abs(intercept + slope * source - target).max() < allowance
        else None
    )


class Model:
    """What every fit of one formula to one data set shares.

    The coefficients are `to_coefficients` @ β + `coefficient_origin`, β being on the working scale.
    """

    def __init__(
        self, formula: str, data: pd.DataFrame, settings: Settings, also: Iterable[str] = ()
    ) -> None:
        """`also` are the columns outside the model that the summaries and the shifts read."""
        self.formula, self.settings, self.family = formula, settings, FAMILIES[settings.family]
        self.moments: Moments = MOMENTS["empirical" if self.family.censored else settings.moments]
        self._columns: dict[str, Column] = {}
        data, self.trials = require_frame(data), None
        if self.family.name == "binomial" and (counted := one_row_per_trial(formula, data)):
            formula, data, self.trials = counted
        self._parse(formula, data)
        self._choose_rows(data, also)
        if isinstance(self.family, Cox):
            risk = risk_sets(self.parsed, self.data)
            self.family, self.response = replace(self.family, risk=risk), risk.event * 1.0
        else:
            self.response = plain_outcome(self.parsed, self.data, self.family)
        self._standardise(self._design())
        self.likelihood = self._fit()

    def _parse(self, formula: str, data: pd.DataFrame) -> None:
        design = [name for name in self.settings.design.values() if name in data]
        # A dot stands for the other variables, and not for how the rows were drawn.
        self.parsed = parsed = parse_formula(
            formula, data.drop(columns=design) if design and "." in formula else data
        )
        self.covariates = _variables((*parsed.terms, *parsed.offsets, *parsed.strata), data)
        self.outcomes = [n for n in parsed.response.variables(data) if n not in self.covariates]
        self.has_intercept = parsed.terms[0].parsed == "1" and not self.family.censored
        self.synthetic = bool(data.attrs.get("synthetic"))

    def _choose_rows(self, data: pd.DataFrame, also: Iterable[str]) -> None:
        settings = self.settings
        marks = [name for name in settings.rows_shared.values() if isinstance(name, str)]
        require_columns(data, marks, ", which shared= names")
        own = [*self.parsed.response.variables(data), *self.covariates]
        kept = [*settings.design.values(), *marks]
        needed, kept = ([], [*also, *kept]) if settings.robust else (list(also), kept)
        whole = sampled_rows(data, settings)
        self.data = complete = complete_rows(whole, own, needed, kept)
        self.sampling = sampling_of(whole, complete.kept, settings)
        self.observations = Observations(complete)

    def _design(self) -> Array:
        if self.family.censored:  # the baseline hazard takes the intercept's place
            slopes = [term for term in self.parsed.terms if term.text != "1"]
            if not slopes:
                raise CMLEError(f"{self.formula!r} has no hazard ratio to estimate. Add a term.")
            design, self.encoder = encode_with_constant(slopes, self.data)
        else:
            design, self.encoder = encode(self.parsed.terms, self.data)
        self.names = self.encoder.names[self.family.censored :]
        if not self.outcomes:
            raise CMLEError(
                f"The outcome of {self.formula!r} is also a predictor. Drop it from the right."
            )
        if len(self.data) <= len(design):
            raise CMLEError(
                f"{len(self.data)} complete rows cannot estimate {len(design)} coefficients. "
                "Use fewer predictors or more rows."
            )
        return design

    def _standardise(self, design: Array) -> None:
        """Orthonormal predictors, and a Gaussian outcome of unit variance."""
        names, skip = self.encoder.names, int(self.family.censored)
        centre, matrix = whiten(
            design, names, "predictors", centred=self.has_intercept or bool(skip)
        )
        design, centre, matrix = design[skip:], centre[skip:], matrix[skip:, skip:]
        offsets, self.offset_encoder = encode(self.parsed.offsets, self.data)
        offset = offsets.sum(axis=0) if len(offsets) else constant(0.0, len(self.data))
        outcome, self.origin, self.unit = self.response, 0.0, 1.0
        if isinstance(self.family, Gaussian):
            mean, self.unit = spread(outcome)
            self.origin = mean if self.has_intercept else 0.0
            outcome = (outcome - self.origin) / self.unit
            offset = offset / self.unit if len(offsets) else offset
        self._whitening = Whitening(centre, matrix)
        self.to_coefficients = self.unit * matrix.T
        self.to_coefficients[0] -= centre @ self.to_coefficients * self.has_intercept
        self.coefficient_origin = self.origin * (np.arange(len(design)) == 0)
        weights = relative_weights(self.data, self.settings)
        self.rows = Rows(design, outcome, offset, weights, self.observations.arrays)

    def _fit(self) -> Likelihood:
        try:
            fitted = self.moments.fit(self.family, self.rows)
        except NoMaximum as failure:
            raise CMLEError(self._explain(failure.direction, self._whitening.matrix)) from None
        if self.sampling.surveyed and not self.sampling.corrected and self.family.name == "gamma":
            # R's survey takes the expected information, which differs only for this link.
            return replace(
                fitted, information=expected_information(self.family, self.rows, fitted.beta)
            )
        return fitted

    @property
    def modelled(self) -> Sequence[str]:
        """The columns that ψ integrates out."""
        return self.moments.modelled(self.outcomes)

    def observed(self) -> "Model":
        """The same rows and fit, with summaries taken of the observed outcome."""
        twin = copy.copy(self)
        twin.moments = MOMENTS["empirical"]
        return twin

    @property
    def notes(self) -> list[str]:
        """How columns that are not plain numbers were taken."""
        bare = {f.expr for term in self.parsed.terms for f in term.parsed.factors}
        dates = [n for n in self.covariates if n in bare and is_time(self.data[n])]
        trend = [f"The coefficient of {listing(dates)} is per day."] if dates else []
        return event_level(self.parsed, self.data, self.response) + trend

    def design_at(self, data: pd.DataFrame) -> tuple[Array, Array]:
        """For any rows: the columns that the coefficients multiply, and the offset."""
        for name in self.covariates:
            if name in data and (missing := data[name].isna().to_numpy()).any():
                row = data.index[missing.argmax()]
                raise CMLEError(f"Column {name!r} is missing in row {row}. Fill or drop that row.")
        if data is not self.data and self._rowwise:
            require_columns(data, self.covariates)
        design, offsets = self.encoder(data)[self.family.censored :], self.offset_encoder(data)
        require_finite(
            np.vstack([design, offsets]), [*self.names, *self.offset_encoder.names], data
        )
        return design, offsets.sum(axis=0)

    @cached_property
    def _rowwise(self) -> bool:
        for encoder in (self.encoder, self.offset_encoder):
            encoder.require_rowwise(self.data)
        return True

    def reads_directly(self, summary: Summary) -> bool:
        """Whether it is a plain statistic of a column, unlike a coefficient or a survival time."""
        censored = self.family.censored and set(summary.variables) & set(self.outcomes)
        return not (summary.model or summary.statistic == "survival" or censored)

    def shows_level(self, summary: Summary) -> bool:
        """Whether the summary would change if the study had an intercept of its own."""
        if summary.model:
            return summary.variable.casefold() in INTERCEPTS
        return summary.statistic == "survival" or bool(set(summary.variables) & set(self.outcomes))

    def _explain(self, direction: Array | None, matrix: Array) -> str:
        if direction is None:
            return (
                f"The predictors fit {self.parsed.response.text} exactly, so there is no error to "
                "estimate. Drop the predictor that restates the outcome."
            )
        pull = np.abs(matrix.T @ direction) * np.linalg.norm(np.linalg.inv(matrix), axis=1)
        if len(pull) > 1 and self.names[0] == INTERCEPT:
            pull[0] = 0.0
        names = [self.names[i] for i in np.argsort(-pull) if pull[i] >= 0.3 * pull.max()]
        if self.family.censored:
            return (
                f"The hazard ratio of {listing(names)} is infinite or undefined: a level has no "
                "events, or it does not vary within strata. Drop the term or merge its rare levels."
            )
        return (
            f"Separation: {listing(names)} predicts {self.parsed.response.text} perfectly in some "
            "rows, so its coefficient is infinite. Drop the term or merge its rare levels."
        )

    def column(self, name: str) -> Column:
        """The standardised form of a numeric column."""
        if name not in self._columns:
            self._columns[name] = Column(name, *spread(self.observations.known(name)))
        return self._columns[name]

    def add_column(self, values: Array) -> str:
        """Keep a derived array with the rows, under a key that no column of the data has."""
        key = f"\0{len(self.rows.columns)}"
        self.rows.columns[key] = values
        return key

    @cached_property
    def outcome_scale(self) -> OutcomeScale | None:
        """How the working outcome follows from the outcome's own units; None if we cannot say."""
        if self.parsed.response.column:
            return OutcomeScale(self.origin, 1 / self.unit)
        if (
            self.family.censored
            or len(self.outcomes) > 1
            or self.observations.levels(self.outcomes[0]) is not None
        ):
            return None
        raw = self.observations[self.outcomes[0]]
        for log_offset in (None,) if self.family.discrete else (None, 0.0, 1.0):
            with np.errstate(all="ignore"):
                found = affine_map(
                    raw if log_offset is None else np.log(raw + log_offset), self.response
                )
            if found:
                intercept, slope = found
                return OutcomeScale(
                    (self.origin - intercept) / slope, slope / self.unit, log_offset
                )
        return None

    def require_scale(self) -> OutcomeScale:
        if self.outcome_scale is None:
            raise CMLEError(
                f"cannot map the transform {self.parsed.response.text} back to "
                f"{listing(self.outcomes)}. A change of units, log(y) and log1p(y) can be mapped. "
                "For any other, use moments='empirical' or give summaries of the transform."
            )
        return self.outcome_scale

    def coefficients(self, beta: Array) -> Array:
        return self.to_coefficients @ beta[: len(self.names)] + self.coefficient_origin

    def coefficient_covariance(self, covariance: Array) -> Array:
        size = len(self.names)
        mapped = self.to_coefficients @ covariance[:size, :size] @ self.to_coefficients.T
        return (mapped + mapped.T) / 2


def _variables(terms: Iterable[Term], data: pd.DataFrame) -> list[str]:
    return list(dict.fromkeys(name for term in terms for name in term.variables(data)))
