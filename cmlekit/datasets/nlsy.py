"""Income in the NLSY97, with the paper's summaries of the NLSY79."""

import numpy as np
import pandas as pd

from cmlekit.aggregate import read_summaries
from cmlekit.datasets.example import Example, drop_in_turn, published_results, shipped
from cmlekit.describe.columns import numeric_values
from cmlekit.errors import CMLEError, listing
from cmlekit.read.grids import Source
from cmlekit.read.tables import read_table

COVARIATES = ["male", "hispanic", "black", "college", "urban"]
QUESTIONS = {
    "U4282300": "YINC-1700 in 2019",
    "R0536300": "KEY!SEX",
    "R1482600": "KEY!RACE_ETHNICITY",
    "U3443900": "CV_HGC_EVER_EDT in 2019",
    "U3453600": "CV_URBAN-RURAL in 2019",
}
TOP_CODE = 328451


def load_nlsy(path: Source | None = None) -> Example:
    """The paper's income example, from an NLS Investigator export of the NLSY97.

    Without a path the rows are synthetic. In each of the 24 covariate cells they have the real
    count, mean and SD, so a Gaussian fit with model moments gives the real estimates.
    """
    data, dropped = (_synthetic_rows(), {}) if path is None else _read_export(path)
    return Example(
        data,
        read_summaries(shipped("nlsy79_summaries.csv")),
        f"income ~ {' + '.join(COVARIATES)}",
        "male + college",
        published_results("nlsy_published.csv"),
        path is None,
        dropped,
        (51.5, 33.1),
    )


def _read_export(path: Source) -> tuple[pd.DataFrame, dict[str, int]]:
    export = read_table(path).rename(columns=lambda name: str(name).upper().replace(".", ""))
    lacking = [f"{number} ({name})" for number, name in QUESTIONS.items() if number not in export]
    if lacking:
        raise CMLEError(
            f"The export lacks {listing(lacking)}. In NLS Investigator choose the NLSY97, tag "
            "these variables, and download the CSV with reference numbers as its headers."
        )
    income, sex, race, schooling, urban = (
        pd.Series(numeric_values(export, number)) for number in QUESTIONS
    )
    columns = sex == 1, race == 2, race == 1, schooling.between(13, 20), urban == 1
    rows = pd.DataFrame(dict(zip(COVARIATES, columns, strict=True))).astype(int)
    rows.insert(0, "income", income / 1000)
    reasons = {
        "no income reported": ~(income > 0),
        "top-coded income": income >= TOP_CODE,
        "schooling unknown": ~(schooling >= 0),
        "residence unknown": ~urban.isin([0, 1]),
        "sex or race unknown": ~((sex > 0) & (race > 0)),
    }
    rows, dropped = drop_in_turn(rows, reasons)
    if rows.empty:
        raise CMLEError(f"The export has no usable rows (dropped: {dropped}). Download it again.")
    return rows, dropped


def _synthetic_rows() -> pd.DataFrame:
    cells, rng = pd.read_csv(shipped("nlsy97_cells.csv")), np.random.default_rng(1997)
    incomes = []
    for count, mean, sd in zip(cells["count"], cells["mean"], cells["sd"], strict=True):
        income = np.zeros(1)
        while income.min() <= 0:
            draws = rng.gamma((mean / sd) ** 2, size=count)
            income = mean + sd * (draws - draws.mean()) / draws.std(ddof=1)
        incomes.append(income)
    rows = cells.loc[cells.index.repeat(cells["count"]), COVARIATES]
    rows.insert(0, "income", np.concatenate(incomes))
    return rows.take(rng.permutation(len(rows))).reset_index(drop=True)
