"""House prices in Osaka: one year's rows, and the year before as summaries."""

import os
from collections.abc import Sequence

import pandas as pd

from cmlekit.aggregate import AggregateData, read_summaries, summarize
from cmlekit.datasets.example import Example, published_results, shipped
from cmlekit.datasets.mlit import MEASURES, read_houses
from cmlekit.datasets.osaka_synthetic import AREA_UNITS, PRICE_MEAN, PRICE_SD, synthetic_houses
from cmlekit.errors import CMLEError
from cmlekit.read.grids import Source

COVARIATES = MEASURES[1:]
PAPER_YEARS = (2018, 2019)


def load_osaka(
    path: Source | Sequence[Source] | None = None,
    *,
    area: str | None = "Osaka",
    years: tuple[int, int] | None = None,
) -> Example:
    """The paper's house-price example, from one or more of the land ministry's downloads.

    `area` is a prefecture, a municipality or its code; None takes every row. The later of `years`
    is the IPD and the earlier is summarised. The default is the paper's 2018 and 2019, or else the
    last two years held. Prices are in million yen and areas in m².

    Without a path the summaries are the paper's, and the rows are synthetic: calibrated to its
    printed figures, but not its sample, so the results are no reproduction.
    """
    published = published_results("osaka_published.csv")
    if path is None:
        if (area, years) != ("Osaka", None):
            raise CMLEError("area and years choose rows of a download. Give its path too.")
        summaries = read_summaries(shipped("osaka2018_summaries.csv"))
        data, dropped = synthetic_houses(summaries, published), dict[str, int]()
    else:
        houses, dropped = read_houses([path] if isinstance(path, str | os.PathLike) else path, area)
        data, summaries = _two_years(houses, years, dropped)
    formula = f"price ~ {' + '.join(COVARIATES)}"
    scale = PRICE_MEAN, PRICE_SD
    return Example(
        data, summaries, formula, "price", published, path is None, dropped, scale, AREA_UNITS
    )


def _two_years(
    houses: pd.DataFrame, years: tuple[int, int] | None, dropped: dict[str, int]
) -> tuple[pd.DataFrame, AggregateData]:
    counts = houses["year"].value_counts().sort_index().to_dict()
    if years is None:
        years = PAPER_YEARS if set(PAPER_YEARS) <= set(counts) else tuple(counts)[-2:]
    if not isinstance(years, Sequence) or not len(years) == len(set(years) & set(counts)) == 2:
        held = ", ".join(f"{count} in {year}" for year, count in counts.items()) or "none"
        raise CMLEError(
            f"The example needs houses from two years, not {years!r}. The complete houses in this "
            f"area are: {held} (rows dropped: {dropped}). Choose two of those with years=, or "
            "download another year and pass both paths in a list."
        )
    earlier, later = (houses.loc[houses["year"] == year, MEASURES] for year in sorted(years))
    if others := len(houses) - len(earlier) - len(later):
        dropped["other years"] = others
    summaries = summarize(earlier, "price", COVARIATES, study=f"MLIT {min(years)}")
    return later.reset_index(drop=True), summaries
