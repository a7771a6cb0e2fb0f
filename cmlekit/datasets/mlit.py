"""Houses from the real-estate transaction files of Japan's land ministry (MLIT)."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cmlekit.datasets.example import drop_in_turn
from cmlekit.errors import CMLEError, listing
from cmlekit.read.grids import Source
from cmlekit.read.numbers import marks_shown, parse_number, tidy
from cmlekit.read.tables import Table, read_grid

MEASURES = ["price", "time", "land", "floor", "age", "breadth", "coverage", "far"]
# Headers in lower case with only their letters and digits; the first that a file has is used.
# `area` comes last for the land because, except in Kaggle's files, it is the district.
HEADERS = {
    "type": "type 種類",
    "use": "buildinguse use 用途 建物用途 建物の用途",
    "period": "transactionperiod transactiontiming period 取引時期 取引時点",
    "price": "transactionpricetotal totaltransactionvalue tradeprice 取引価格総額 取引総額",
    "time": "neareststationdistanceminute neareststationdistance timetoneareststation "
    "最寄駅距離分 駅分",
    "land": "aream2 面積m2 面積 area",
    "floor": "totalflooraream2 buildingtotalfloorarea totalfloorarea 延床面積m2 延床面積",
    "built": "yearofconstruction buildingconstructionyear buildingyear 建築年",
    "breadth": "frontageroadbreadthm frontageroadwidth breadth 前面道路幅員m 道路幅員",
    "coverage": "maximusbuildingcoverageratio buildingcoverageratio coverageratio 建ぺい率 建蔽率",
    "far": "maximusfloorarearatio floorarearatio 容積率",
    "prefecture": "prefecture 都道府県名 県名",
    "municipality": "citytownwardvillage municipality 市区町村名 市名",
}
OPTIONAL_HEADERS = {
    "code": "citytownwardvillagecode municipalitycode 市区町村コード code",
    "source": "priceinformationclassification 価格情報区分",
}
# In the order of their codes, so that a Japanese file can be asked for an area in English.
PREFECTURES = (
    "hokkaido aomori iwate miyagi akita yamagata fukushima ibaraki tochigi gunma saitama chiba "
    "tokyo kanagawa niigata toyama ishikawa fukui yamanashi nagano gifu shizuoka aichi mie shiga "
    "kyoto osaka hyogo nara wakayama tottori shimane okayama hiroshima yamaguchi tokushima kagawa "
    "ehime kochi fukuoka saga nagasaki kumamoto oita miyazaki kagoshima okinawa"
)
ERAS = {"明治": 1867, "大正": 1911, "昭和": 1925, "平成": 1988, "令和": 2018}
SWAP_MARKS = str.maketrans(".,", ",.")
OPEN_ENDED = "or greater|or more|以上|before the war|戦前"


def read_houses(paths: Sequence[Source], area: str | None) -> tuple[pd.DataFrame, dict[str, int]]:
    """Complete sales of a house with its land, by `year`, and the rows dropped for each reason."""
    cells = pd.concat([_read_cells(path) for path in paths], ignore_index=True).fillna("")
    rows = pd.DataFrame({name: cells[name].map(_lower_bound) for name in MEASURES if name in cells})
    rows = rows.assign(
        year=cells["period"].map(_year),
        price=rows["price"] / 1e6,
        time=cells["time"].map(_minutes),
        age=cells["period"].map(_year) - cells["built"].map(_year),
        coverage=rows["coverage"] / 100,
        far=rows["far"] / 100,
    )[["year", *MEASURES]]
    reasons = {
        "outside the area": ~_in_area(cells, area),
        "not land with a building": ~cells["type"].str.contains("Land and Building|土地と建物"),
        # These come from agents' listings, and may repeat a surveyed sale.
        "contract price": cells["source"].str.contains("Contract|成約"),
        "use is not just a house": ~cells["use"].isin(["House", "住宅"]),
        "area or year is only a bound": (
            cells["land"] + cells["floor"] + cells["built"]
        ).str.contains(OPEN_ENDED),
        **{f"no {name} given as a number": rows[name].isna() for name in rows},
    }
    houses, dropped = drop_in_turn(rows, reasons)
    return houses.astype({"year": int}), dropped


def _read_cells(path: Source) -> pd.DataFrame:
    table = Table.from_grid(read_grid(path))
    found = {
        re.sub(r"[\W_]", "", tidy(name).replace("²", "2")).casefold(): name
        for name in table.columns
    }
    columns = {}
    for ours, spellings in (HEADERS | OPTIONAL_HEADERS).items():
        theirs = next(
            (found[spelling] for spelling in spellings.split() if spelling in found), None
        )
        if theirs is None and ours in HEADERS:
            raise CMLEError(
                f"{table.name} has no column for {ours!r}; its columns are "
                f"{listing(list(table.columns), 8)}. Use the ministry's download of land and "
                "buildings, with its headers unchanged."
            )
        cells = table.columns[theirs] if theirs else [""] * len(table.places)
        columns[ours] = [tidy(str(cell)) for cell in cells]
    # A spreadsheet may have saved it again with decimal commas, which road widths will show.
    if "," in marks_shown(columns["breadth"]):
        for name in columns.keys() & MEASURES:
            columns[name] = [text.translate(SWAP_MARKS) for text in columns[name]]
    return pd.DataFrame(columns)


def _lower_bound(text: str) -> float:
    """A number, or the start of a band such as `30-60minutes`."""
    found = re.match(r"\d[\d,.]*(?:e\+?\d+)?", text, re.IGNORECASE)
    number = parse_number(found[0]) if found else None
    return np.nan if number is None else number


def _minutes(text: str) -> float:
    hours = re.match(r"(\d)H(\d*)", text)
    return 60 * int(hours[1]) + int(hours[2] or 0) if hours else _lower_bound(text)


def _year(text: str) -> float:
    if era := re.match(rf"({'|'.join(ERAS)})(元|\d+)年", text):
        return ERAS[era[1]] + (1 if era[2] == "元" else int(era[2]))
    found = re.search(r"\d{4}", text)
    return int(found[0]) if found else np.nan


def _in_area(cells: pd.DataFrame, area: str | None) -> Any:
    """A prefecture by name; else a municipality by name or by code."""
    if area is None:
        return pd.Series(True, cells.index)
    name = tidy(str(area)).casefold()
    codes = cells["code"].str.zfill(5)
    prefecture = cells["prefecture"].str.casefold()
    short = prefecture.str.replace(r" prefecture$|(?<=..)[都府県]$", "", regex=True)
    english = dict(enumerate(PREFECTURES.split(), 1))
    by_code = codes.map(lambda code: english.get(int(code[:2])) if code.isdecimal() else None)
    inside = (prefecture == name) | (short == name) | (by_code == name)
    if not inside.any() and name not in english.values():
        start = rf"(?:^|,\s*){re.escape(name)}(?![a-z])"
        inside = cells["municipality"].str.casefold().map(lambda text: bool(re.search(start, text)))
        inside |= codes == name.zfill(5)
    if not inside.any():
        places = cells["prefecture"].unique().tolist()
        towns = f" ({listing(cells['municipality'].unique().tolist())})" * (len(places) == 1)
        raise CMLEError(
            f"The file has no rows from {area!r}. It holds {listing(places, 47)}{towns}. "
            "Pass one of these as area=, or area=None for all."
        )
    return inside
