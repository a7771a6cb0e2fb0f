"""The numbers in one printed cell, such as `52 [41, 63]`, before we know what they are."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from cmlekit.read.numbers import Mark, parse_number, tidy
from cmlekit.read.pages.page import RAISED

MAX_CELL = 200
SYMBOLS = "*∗⁎†‡§¶‖#^&Ɨǂ¥ᵃᵇᶜᵈᵉᶠᵍʰ"
_FOOTNOTES = re.compile("[*∗⁎†‡§¶‖Ɨǂᵃᵇᶜᵈᵉᶠᵍʰ]")
_NUMBER = r"(?:[-+] ?)?(?:\d(?:\d|[.,'](?=\d)| (?=\d{3}(?!\d)))*+|[.,]\d++)(?:[eE][-+]?\d++)?"
_OWN_N = re.compile(r"[,;]? ?(?:[(\[] ?[nN] ?= ?(\d[\d,]*) ?[)\]]|\b[nN] ?= ?(\d[\d,]*))")
_PVALUE = re.compile(r"[,;]? ?\b[pP] ?([=<>≤]) ?(\d?[.,]\d+)")
_WORDS = re.compile(r"\b(?:9\d ?% ?)?(?:ci|iqr|range|sd|sem?|min-max)\b[:=,]? ?=? ?", re.IGNORECASE)
_UNITS = re.compile(r"(?<=\d) ?(?:years?|yrs?|months?|weeks?|days?|hours?|min|kg|cm|mm ?Hg)\b")
_LEAD = re.compile(rf"(?P<first>{_NUMBER}) ?(?P<percent>%)?(?P<parts>(?: ?[/:] ?{_NUMBER})*+) ?")
_GROUP = re.compile(
    rf"[,;]? ?(?:± ?(?P<beside>{_NUMBER} ?%?)|[(\[{{](?P<inside>[^()\[\]]*+)[)\]}}]) ?"
)
_GAP = re.compile(r"(?<=[\d%]) ?(?:[,;:~—/-]|to|and| (?=[-\d])) ?")
_BLANK = re.compile(
    r"[-—_./…]*|n/?a|n\.a\.?|n[dr]|nan|<na>|not (applicable|available)", re.IGNORECASE
)
_PROBABILITY = re.compile(
    r"(?:p ?)?[<>≤=]? ?(?:0?[.,]\d+|1(?:[.,]0+)?|[\d.]+e-\d+) ?[a-h.]?|n\.?s\.?", re.IGNORECASE
)


class Printed(NamedTuple):
    value: float
    decimals: int

    @property
    def rounding(self) -> float:
        return 0.5 * 10.0**-self.decimals

    @property
    def whole(self) -> bool:
        return self.decimals == 0 and self.value >= 0


class Cell(NamedTuple):
    """`a`, `a%` or `a/b/c` (`parts`); then one number in brackets or after ±, or two (`ends`).

    `(100,200)` has both `second` and `ends`, and is `unsure`. `bounded`: the second is as in
    `(<0.1%)`. `n` is a size printed in the cell, and `words` are such as `SD` or `range`.
    """

    first: Printed | None = None
    percent: bool = False
    parts: tuple[Printed, ...] = ()
    second: Printed | None = None
    second_percent: bool = False
    plus_minus: bool = False
    ends: tuple[Printed, Printed] | None = None
    unsure: bool = False
    bounded: bool = False
    n: float | None = None
    pvalue: str = ""
    words: str = ""


def plain(text: str) -> str:
    """Without footnote marks or repeated spaces. The power of a unit stays."""
    text = re.sub(
        r"(?:(?<=[/·\s(cd]m)|(?<=kg)|(?<=min)|(?<=10)|(?<=\b[Rχx]))⟦([-−]?\d)⟧", r"\1", text
    )
    return " ".join(tidy(_FOOTNOTES.sub("", RAISED.sub("", text))).split())


def _bare(text: str) -> str:
    # Raised days, as in 39⁺⁵ or 39⁵/⁷ weeks, are no footnote. Kept, they make the cell a question.
    text = re.sub(r"(?<=\d)⟦(\+\d|\d/7)⟧", r" wk\1", text[: MAX_CELL + 1])
    text = plain(RAISED.sub("", text))
    text = re.sub(r"^(\d{1,9}|\d{1,3}(?:[ ,]\d{3})+) (\d{1,3}(?:[.,]\d+)? ?%)$", r"\1 (\2)", text)
    # `16 (70)/7 (30)` is two counts; the first percentage is enough to check them.
    text = re.sub(
        r"^(\d+) ?(\([\d.]+ ?%?\))((?: ?/ ?\d+ ?\([\d.]+ ?%?\))+)$",
        lambda m: m[1] + re.sub(r" ?\([^)]*\)", "", m[3]) + f" {m[2]}",
        text.replace("∶", ":"),
    )
    text = re.sub(r"[⁰¹²³⁴⁵⁶⁷⁸⁹$€£¥#^&]", "", re.sub(r"\+ ?/? ?-", "±", text))
    return re.sub(r"(?<=[\d)\]%]) ?[a-h](?:,? ?[a-h])*(?= ?[(\[±]|$)", "", text).strip()


def is_blank(text: str) -> bool:
    return bool(_BLANK.fullmatch(plain(text).replace(" ", "") if len(text) < 8 else plain(text)))


def is_probability(text: str) -> bool:
    return bool(_PROBABILITY.fullmatch(_bare(text)))


@lru_cache(maxsize=8192)
def is_data(text: str) -> bool:
    cell = parse_cell(text, ".") or parse_cell(text, ",")
    return bool(cell and (cell.first or cell.second or cell.ends))


def decimal_mark(texts: Iterable[str]) -> Mark:
    """A comma if more leading numbers can only be read so than need a point."""
    leads = [found[0] for text in texts if (found := re.match(_NUMBER, _bare(text)))]
    point, comma = ([parse_number(lead, mark) is not None for lead in leads] for mark in ".,")  # type: ignore[arg-type]
    return "," if sum(comma) > sum(point) else "."


def printed(text: str, mark: Mark) -> Printed | None:
    text = re.sub(r"^([-+]) ", r"\1", text.strip(" %")).lower()
    if not re.fullmatch(_NUMBER, text):
        return None
    value = parse_number(text, mark)
    if value is None:  # a stray mark of the other kind, which cannot be grouping thousands
        mark = "," if mark == "." else "."
        value = parse_number(text, mark) if not re.search(r"[1-9]\d*[.,]\d{3}$", text) else None
    digits, _, exponent = text.partition("e")
    if value is None or len(exponent) > 3 or not abs(value) < 1e30:
        return None
    decimals = len(digits.partition(mark)[2]) - int(exponent or 0)
    return Printed(value, max(-25, min(decimals, 25)))


def _ends(text: str, mark: Mark, around: Printed | None) -> tuple[Printed, Printed] | None:
    pairs = []
    for gap in _GAP.finditer(text):
        low, high = printed(text[: gap.start()], mark), printed(text[gap.end() :], mark)
        if (
            low
            and high
            and (low.value <= high.value or gap[0].strip() not in ",")
            and gap[0].strip() != "/"
        ):
            pairs.append((low, high))
    holding = [(a, b) for a, b in pairs if around and a.value <= around.value <= b.value]
    pairs = holding or ([] if printed(text, mark) else pairs)
    return pairs[0] if len(pairs) == 1 else None


@lru_cache(maxsize=8192)
def parse_cell(text: str, mark: Mark) -> Cell | None:
    text = _bare(text)
    if not text or len(text) > MAX_CELL:
        return None
    own, test = _OWN_N.search(text), _PVALUE.search(text)
    cell = Cell(
        n=float((own[1] or own[2]).replace(",", "")) if own else None,
        pvalue=test[1] + test[2] if test else "",
        words=" ".join(_WORDS.findall(text)),
    )
    for pattern in (_OWN_N, _PVALUE, _WORDS, _UNITS):
        text = pattern.sub("", text).strip()
    if not text:
        return cell if own else None
    if ends := _ends(text, mark, None):
        spaced = not re.search(r"[,;~—-]|to", text.lstrip("-"))
        if not spaced:
            return cell._replace(ends=ends)
    if lead := _LEAD.match(text):
        first, parts = (
            printed(lead["first"], mark),
            [printed(p, mark) for p in re.split("[/:]", lead["parts"])[1:]],
        )
        if first is None or None in parts:
            return None
        cell = cell._replace(
            first=first, percent=bool(lead["percent"]), parts=tuple(filter(None, parts))
        )
        text = text[lead.end() :]
    while text:
        group = _GROUP.match(text)
        if group is None:
            ends = _ends(text.lstrip(",; "), mark, cell.first) if text[0] in ",;" else None
            return cell._replace(ends=ends) if ends and cell.first and not cell.ends else None
        found = _with_group(cell, group, mark)
        if found is None:
            return None
        cell, text = found, text[group.end() :]
    return cell


def _with_group(cell: Cell, group: re.Match[str], mark: Mark) -> Cell | None:
    inside = (group["beside"] or group["inside"]).strip(" ,")
    plus_minus = bool(group["beside"]) or inside.startswith("±")
    bounded = inside.startswith(("<", ">"))
    inside = inside.lstrip("±<> ")
    if fraction := re.fullmatch(r"(\d+) ?/ ?(\d+)", inside):  # 45% (9/20)
        count, total = (Printed(float(each), 0) for each in fraction.groups())
        return cell._replace(
            first=count, parts=(total,), second=cell.first, percent=False, second_percent=True
        )
    width, semicolon, rest = inside.partition(";")
    if semicolon and printed(width, mark) and (ends := _ends(rest.strip(), mark, cell.first)):
        return cell._replace(second=printed(width, mark), ends=ends)
    ends = None if plus_minus or cell.ends else _ends(inside, mark, cell.first)
    second = None if cell.second or (ends and "[" in group[0]) else printed(inside, mark)
    if second is None and ends is None:
        # A remark after the numbers, or a percentage of nobody, is passed over.
        if plus_minus and cell.plus_minus:
            return None
        return cell if cell.second or cell.ends or is_blank(inside.rstrip("%")) else None
    if second is None:
        return cell._replace(ends=ends)
    return cell._replace(
        second=second, second_percent=inside.endswith("%"), plus_minus=plus_minus,
        ends=ends or cell.ends, unsure=bool(ends), bounded=bounded,
    )  # fmt: skip
