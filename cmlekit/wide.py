"""`read_wide`: a printed table, matched to the user's data, as summaries."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cmlekit.aggregate import AggregateData
from cmlekit.describe.columns import require_frame
from cmlekit.describe.matching.names import Columns
from cmlekit.describe.matching.request import Choice, FormArgument, GroupsArgument, Request
from cmlekit.describe.matching.table import Matcher
from cmlekit.describe.summary import DEFAULT_STUDY
from cmlekit.errors import CMLEError
from cmlekit.printed import PrintedTable
from cmlekit.read.numbers import Mark
from cmlekit.read.pages import open_page
from cmlekit.show.sheet import Sheet


def read_wide(
    source: Any,
    *,
    data: pd.DataFrame | None = None,
    by: str | None = None,
    outcome: str | None = None,
    table: int | str | None = None,
    variables: Mapping[str, str | None] | None = None,
    groups: GroupsArgument = None,
    n: float | None = None,
    study: str = DEFAULT_STUDY,
    form: FormArgument = "",
    spread: Choice = None,
    interval: Choice = None,
    statistic: Choice = None,
    scale: Mapping[str, float] | None = None,
    model: str | Mapping[str, str] | None = None,
    decimal: Mark | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    show: bool = True,
) -> AggregateData:
    """Read a table as papers print it, and match it to your data. Sources are as `read_printed`'s.

    What is open comes as one error, with a call to paste. Most calls need only `data`.

    Parameters
    ----------
    data : your rows. Labels are matched to their columns and levels; the rest is skipped and
    listed.
    by : the column behind the table's groups. outcome : the outcome of a regression table.
    table : which of several tables, by number or by words of its caption.
    variables : row label -> a column of the data, a condition, or None to skip the row. Without
        `data`, a label left out is taken as the column's name. A level is "Black" or "Race: Black".
    groups : column header -> its subgroup, "" for everyone, or None to skip it; or a list with
        one entry per column. ("income", "{} == 1") is mean income where the row's variable is 1.
    n : the study's whole size, if the table does not give it.
    form : the `form` label of every column, or of each as for `groups`.
    spread : what `54.8 (12.1)` holds where the table does not say: "sd", "se" or "percent".
    interval : what `52 (41–63)` holds: "quartiles", "range" or "ci" (95%).
    statistic : what a lone number is: "mean", "median", "sd", "proportion", "percent" or "count".
        These three also take a dict by row label.
    scale : column of the data -> the factor that turns the table's units into its own.
    model : "adjusted" if a column's terms are one model, "unadjusted" if each stands alone, or the
        whole formula; or a dict of these by column.
    show : whether to print what each row and column was taken to be.
    """
    if n is not None and (
        isinstance(n, bool) or not hasattr(n, "__float__") or not 0 < n <= math.inf
    ):
        raise CMLEError(f"n must be the study's whole size, or inf for a census, not {n!r}.")
    if isinstance(source, PrintedTable):
        page, decimal = source._page, decimal or source._decimal
    else:
        page = open_page(source, table, encoding, sheet)
    given = {
        "by": by, "outcome": outcome, "table": table, "variables": variables, "groups": groups,
        "n": n, "study": str(study), "form": form, "spread": spread, "interval": interval,
        "statistic": statistic, "scale": scale, "model": model, "decimal": decimal,
        "encoding": encoding, "sheet": sheet,
    }  # fmt: skip
    matcher = Matcher(page, Request(given, None if data is None else Columns(require_frame(data))))
    result = AggregateData(matcher.summaries())
    if show:
        header = ["in the table", "taken as", *["theirs", "ours"] * (data is not None)]
        rows = [[*row, "", ""][: len(header)] for row in matcher.understood]
        print(Sheet(f"Read {len(result)} summaries", header, rows, labels=2).printable())
    return result
