"""`AggregateData`, and the ways to get one: from a tidy table, a printed table, or rows."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import TypeAlias

import pandas as pd
import xarray as xr

from cmlekit.assemble.settings import Settings
from cmlekit.assemble.tabulate import tabulate
from cmlekit.describe.columns import require_frame
from cmlekit.describe.forms import FORMS
from cmlekit.describe.grammar import RATIOS
from cmlekit.describe.summary import DEFAULT_STUDY, Summary, check_count, distinct
from cmlekit.describe.summary_table import frame_of, parse_table, table_of
from cmlekit.errors import CMLEError, listing, require_count, suggest, warn
from cmlekit.label.datasets import summaries_dataset
from cmlekit.read.files import write_csv
from cmlekit.read.grids import Source
from cmlekit.read.numbers import Mark
from cmlekit.read.tables import Table, read_grid
from cmlekit.show.sheet import Sheet, Tabular
from cmlekit.show.tables import summaries_sheet


class AggregateData(Tabular):
    """Published summaries of one or more studies. It never changes; `a + b` joins two.

    Get one from `read_summaries`, `read_wide` or `summarize`.
    """

    def __init__(self, rows: Iterable[Summary] = ()) -> None:
        self._rows = tuple(rows)
        if not all(isinstance(row, Summary) for row in self._rows):
            raise CMLEError("Make an AggregateData with read_summaries, read_wide or summarize.")
        check_count(len(self._rows))
        distinct(self._rows)

    @property
    def forms(self) -> list[str]:
        return list(dict.fromkeys(row.form for row in self._rows if row.form))

    @property
    def studies(self) -> list[str]:
        return list(dict.fromkeys(row.study for row in self._rows))

    def select(
        self, form: str | Sequence[str] | None = None, study: str | Sequence[str] | None = None
    ) -> "AggregateData":
        """The rows of these forms and studies. Rows without a form belong to every form."""
        forms = {"", *_chosen("form", form, self.forms)}
        studies = _chosen("study", study, self.studies)
        return AggregateData(
            row for row in self._rows if row.form in forms and row.study in studies
        )

    def drop(self, rows: Iterable[int | str] | str) -> "AggregateData":
        """Without these rows, numbered as in `to_frame()`, or all that need these variables."""
        given = [rows] if isinstance(rows, str | int) else list(rows)
        dropped = {row for row in given if not isinstance(row, str)}
        names = [{row.subject, *row.variables} for row in self._rows]
        for name in (each for each in given if isinstance(each, str)):
            if not any(name in own for own in names):
                raise CMLEError(
                    f"No summary is of {name!r}. {suggest(name, sorted(set().union(*names)))}"
                )
            dropped |= {index for index, own in enumerate(names) if name in own}
        for row in dropped - set(range(len(self))):
            raise CMLEError(f"There is no row {row!r}. The rows are numbered 0 to {len(self) - 1}.")
        return AggregateData(row for index, row in enumerate(self._rows) if index not in dropped)

    def with_size(self, n: float, study: str | None = None) -> "AggregateData":
        """As if the study, or every study, had `n` rows. Published errors scale with it."""
        if isinstance(n, bool) or not isinstance(n, Real) or not n > 0:
            raise CMLEError(f"n must be a positive number, not {n!r}.")
        studies = _chosen("study", study, self.studies)

        def resized(row: Summary) -> Summary:
            growth = n / row.n if max(row.n, n) < math.inf else 1.0

            def end(value: float | None) -> float | None:
                if value is None or row.statistic in RATIOS:
                    return value and row.value * (value / row.value) ** growth**-0.5
                return row.value + (value - row.value) * growth**-0.5

            return row._replace(
                n=float(n),
                se=row.se and row.se * growth**-0.5,
                subgroup_n=row.subgroup_n and min(row.subgroup_n * growth, n),
                lower=end(row.lower),
                upper=end(row.upper),
            )

        return AggregateData(resized(row) if row.study in studies else row for row in self._rows)

    def to_frame(self) -> pd.DataFrame:
        """One row per published number, as `read_summaries` takes it."""
        return frame_of(self._rows)

    def to_csv(self, path: Source) -> None:
        write_csv(self.to_frame(), path)

    def to_xarray(self) -> xr.Dataset:
        """`value`, `decimals` and `se` by `variable` and `stratum`."""
        return summaries_dataset(self._rows)

    def __add__(self, other: "AggregateData") -> "AggregateData":
        if not isinstance(other, AggregateData):
            return NotImplemented
        return AggregateData(dict.fromkeys(self._rows + other._rows))

    def __len__(self) -> int:
        return len(self._rows)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AggregateData) and self._rows == other._rows

    def __hash__(self) -> int:
        return hash(self._rows)

    def _sheet(self) -> Sheet:
        return summaries_sheet(self._rows)


SummariesArgument: TypeAlias = AggregateData | pd.DataFrame | Source | None


def _chosen(what: str, wanted: str | Sequence[str] | None, known: list[str]) -> list[str]:
    if wanted is None:
        return known
    chosen = (
        [str(each) for each in wanted] if isinstance(wanted, list | tuple | set) else [str(wanted)]
    )
    for label in chosen:
        if label not in known:
            raise CMLEError(f"The summaries have no {what} {label!r}. {suggest(label, known)}")
    return chosen


def as_aggregate(summaries: SummariesArgument) -> AggregateData:
    if summaries is None:
        return AggregateData()
    return summaries if isinstance(summaries, AggregateData) else read_summaries(summaries)


def read_summaries(
    source: Source | pd.DataFrame,
    *,
    encoding: str | None = None,
    decimal: Mark | None = None,
    sheet: str | None = None,
) -> AggregateData:
    """Read a table with one row per published number, from a file or a DataFrame.

    `n`, `statistic`, `variable` and `value` are required; `study`, `form`, `subgroup`,
    `decimals`, `se` and `model` are optional. Its text is parsed and never evaluated.
    """
    if isinstance(source, pd.DataFrame) or hasattr(source, "schema"):
        return AggregateData(parse_table(table_of(require_frame(source), decimal)))
    grid = read_grid(source, encoding=encoding, sheet=sheet)
    return AggregateData(parse_table(Table.from_grid(grid, decimal, ("statistic", "variable"))))


def summarize(
    data: pd.DataFrame,
    outcome: str,
    covariates: str | Sequence[str],
    *,
    forms: str | Sequence[str] = FORMS,
    study: str = DEFAULT_STUDY,
    decimals: int | None = None,
    times: float | Sequence[float] | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
) -> AggregateData:
    """The table that an author should publish, computed from their rows.

    The forms are "X", "Y", "X|Y median", "X|Y quartile" and "Y|X"; "X|Y 8" gives eight strata.
    Subgroups are cut at quantiles, written q(p), or at stated values where many rows tie.
    Empty subgroups are left out, with a warning. For "Surv(time, event)", "Y" and "Y|X" are the
    survival at `times`. With `weights`, `cluster` or `strata` each value has the design's `se`.
    """
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    if outcome in covariates:
        raise CMLEError(f"The outcome {outcome!r} is among the covariates. Drop it from them.")
    if decimals is not None:
        require_count("decimals", decimals, -30)
    design = Settings(weights=weights, cluster=cluster, strata=strata)
    chosen = None if forms is FORMS else [forms] if isinstance(forms, str) else list(forms)
    like = Summary(str(study), math.nan, "", "", "", decimals=decimals)
    filled, empty = tabulate(require_frame(data), outcome, covariates, chosen, times, like, design)
    check_count(len(filled))
    if empty:
        warn(f"These subgroups are empty and are left out: {listing(empty, 10)}.")
    return AggregateData(filled)
