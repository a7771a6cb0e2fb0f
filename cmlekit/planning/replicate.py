"""One batch of Monte Carlo replications: draw both studies, summarise one, and fit."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cmlekit.api import fit_quietly
from cmlekit.assemble.analysis import own_values
from cmlekit.assemble.model import Model
from cmlekit.assemble.settings import Settings
from cmlekit.describe.columns import complete_rows, require_frame
from cmlekit.describe.encoding import encode
from cmlekit.describe.forms import fill
from cmlekit.describe.formulas import parse_formula
from cmlekit.describe.observed import Observations
from cmlekit.describe.summary import DEFAULT_STUDY, Summary
from cmlekit.errors import CMLEError, CMLEWarning
from cmlekit.estimate.families import FAMILIES
from cmlekit.estimate.rows import Array
from cmlekit.label.datasets import critical_value
from cmlekit.planning.design import TrueShift, coefficient_vector, selection_weights

Sampler = Callable[[np.random.Generator, int], pd.DataFrame]

# The external rows are picked, by their shift weights, from a pool this many times their number.
POOL_FACTOR = 100


@dataclass(frozen=True)
class Population:
    """The user's rows or a sampler. With `coefficients`, the outcome is drawn from the model."""

    formula: str
    source: pd.DataFrame | Sampler
    family: str
    coefficients: object
    dispersion: float

    def draw(self, rng: np.random.Generator, size: int) -> pd.DataFrame:
        if isinstance(self.source, pd.DataFrame):
            rows = self.source.take(rng.integers(len(self.source), size=size))
        else:
            rows = require_frame(self.source(rng, size))
        if self.coefficients is None:
            return rows
        family, parsed = FAMILIES[self.family], parse_formula(self.formula, rows)
        if parsed.response.column is None:
            raise CMLEError(f"To draw the outcome, name it plainly, not {parsed.response.text}.")
        design, encoder = encode(parsed.terms, rows)
        predictor = coefficient_vector("coefficients", self.coefficients, encoder.names) @ design
        predictor += encode(parsed.offsets, rows)[0].sum(axis=0)
        outcome = family.draw(rng, family.mean(predictor), self.dispersion)
        return rows.assign(**{parsed.response.column: outcome})

    def pool(self, rng: np.random.Generator, size: int) -> pd.DataFrame:
        """The population itself where it is finite."""
        if isinstance(self.source, pd.DataFrame) and self.coefficients is None:
            return self.source
        return self.draw(rng, size)


class Batch(NamedTuple):
    """figures: (replication, n, N, form, [estimate, std_error, warned, t], parameter), or NaN."""

    figures: Array
    failures: Counter[str]


@dataclass(frozen=True)
class Experiment:
    """`templates` starts with the empty one of the IPD-only fit."""

    population: Population
    true_shift: TrueShift
    shift: str | None
    templates: dict[str, list[Summary]]
    columns: list[str]
    names: tuple[str, ...]
    sizes: list[int]
    external_sizes: list[int]
    settings: Settings

    def run(self, seed: np.random.SeedSequence, replications: int) -> Batch:
        # With one thread, sums are taken in the same order on every kind of worker.
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore", CMLEWarning)
            rng, failures = np.random.default_rng(seed), Counter[str]()
            # Each batch has its own pool, so that the pool's errors average out.
            size = POOL_FACTOR * max(*self.sizes, *self.external_sizes, 500)
            pool = complete_rows(self.population.pool(rng, min(size, 4_000_000)), self.columns)
            cumulative = np.cumsum(selection_weights(pool, self.true_shift))
            figures = [
                self._replicate(rng, pool, cumulative, failures) for _ in range(replications)
            ]
        return Batch(np.array(figures), failures)

    def _replicate(
        self,
        rng: np.random.Generator,
        pool: pd.DataFrame,
        cumulative: Array,
        failures: Counter[str],
    ) -> Array:
        externals = [
            Observations(
                complete_rows(
                    pool.take(cumulative[:-1].searchsorted(rng.random(size))), self.columns
                )
            )
            for size in self.external_sizes
        ]
        shape = len(self.sizes), len(externals), len(self.templates), 4, len(self.names)
        figures = np.full(shape, np.nan)
        tables: dict[tuple[int, int], list[Summary]] = {}
        for i, size in enumerate(self.sizes):
            try:
                model = self._model(pool.take(rng.integers(len(pool), size=size)))
            except CMLEError as error:
                failures[str(error)] += len(externals) * len(self.templates)
                continue
            for j, external in enumerate(externals):
                for k, template in enumerate(self.templates.values()):
                    try:
                        if (j, k) not in tables:
                            tables[j, k] = self._summarise(external, template)
                        fit = fit_quietly(model, tables[j, k], {DEFAULT_STUDY: self.shift})
                    except CMLEError as error:
                        failures[str(error)] += 1
                        continue
                    figures[i, j, k, :2] = fit._estimates.estimate, fit._estimates.std_error
                    figures[i, j, k, 2] = bool(fit._attrs["cautions"])
                    figures[i, j, k, 3] = critical_value(0.05, fit._estimates.df)
        return figures

    def _model(self, rows: pd.DataFrame) -> Model:
        model = Model(self.population.formula, rows, self.settings, self.columns)
        if model.names != self.names:
            raise CMLEError("A level of a category is missing from the sample. Merge rare levels.")
        return model

    def _summarise(self, external: Observations, template: list[Summary]) -> list[Summary]:
        size = float(len(external.data))
        filled = fill(external, [summary for summary in template if not summary.model], size)[0]
        fitted = [summary._replace(n=size) for summary in template if summary.model]
        if fitted:
            filled += own_values(self._model(external.data), fitted)
        return filled
