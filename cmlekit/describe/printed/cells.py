"""The numbers in one printed cell, such as `52 [41, 63]`, before we know what they are."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from cmlekit.read.numbers import Mark, parse_number, tidy

MAX_CELL = 200
_FOOTNOTES = re.compile("[*†‡§¶‖ᵃᵇᶜᵈᵉᶠᵍʰ]")
_NUMBER = r"[-+]?(?:\d(?:[\d.,']|\ (?=\d{3}))*+|[.,]\d++)(?:e[-+]?\d++)?"
_CELL = re.compile(
    rf"""(?P<first>{_NUMBER})\ ?(?P<percent>%)?\ ?
    (?:/\ ?(?P<total>{_NUMBER})\ ?)?
    (?:(?:±|\+/?-)\ ?(?P<beside>{_NUMBER})%?|(?P<bracket>[(\[])(?P<inside>[^()\[\]]*+)[)\]])?
    (?:\ ?[a-h](?:,[a-h])*+)?""",
    re.VERBOSE,
)


class Printed(NamedTuple):
    value: float
    decimals: int


class Cell(NamedTuple):
    """`a`, `a%`, `a/total`, then one number in brackets or after ±, or two (`ends`).

    `(100,200)` has both `second` and `ends`.
    """

    first: Printed
    percent: bool = False
    total: float | None = None
    second: Printed | None = None
    second_percent: bool = False
    ends: tuple[Printed, Printed] | None = None


def plain(text: str) -> str:
    """Without footnote marks, emphasis or repeated spaces."""
    return " ".join(tidy(_FOOTNOTES.sub("", text)).split())


def _bare(text: str) -> str:
    return re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹$€£¥#]", "", plain(text[: MAX_CELL + 1])).strip()


def decimal_mark(texts: Iterable[str]) -> Mark:
    """A comma if some leading number can only be read so and none needs a point."""
    leads = {found[0] for text in texts if (found := re.match(_NUMBER, _bare(text)))}
    needs = {mark for mark in ".," for lead in leads if _only_with(mark, lead)}
    return "," if needs == {","} else "."


def _only_with(mark: str, text: str) -> bool:
    point, comma = parse_number(text, "."), parse_number(text, ",")
    return (comma if mark == "." else point) is None and (point, comma) != (None, None)


def _printed(text: str, mark: Mark) -> Printed | None:
    text = text.strip(" %")
    value = parse_number(text, mark) if re.fullmatch(_NUMBER, text) else None
    digits, _, exponent = text.partition("e")
    if value is None or len(exponent) > 3 or not abs(value) < 1e30:
        return None
    decimals = len(digits.partition(mark)[2]) - int(exponent or 0)
    return Printed(value, max(-25, min(decimals, 25)))


def parse_cell(text: str, mark: Mark) -> Cell | None:
    text = _bare(text)
    found = _CELL.fullmatch(text) if len(text) <= MAX_CELL else None
    first = _printed(found["first"], mark) if found else None
    if found is None or first is None:
        return None
    total = _printed(found["total"] or "", mark)
    cell = Cell(first, bool(found["percent"]), total.value if total else None)
    inside = found["beside"] or found["inside"]
    if inside is None:
        return cell
    inside = inside.strip().removeprefix("±").strip()
    pairs = []
    for gap in re.finditer(r"(?<=[\d%]) ?(?:[,;~—-]|to) ?", inside):
        low, high = _printed(inside[: gap.start()], mark), _printed(inside[gap.end() :], mark)
        if low and high and low.value <= first.value <= high.value:
            pairs.append((low, high))
    ends = pairs[0] if len(pairs) == 1 and found["bracket"] else None
    second = None if ends and found["bracket"] == "[" else _printed(inside, mark)
    if second is None and ends is None:
        return None
    return cell._replace(second=second, second_percent=inside.endswith("%"), ends=ends)
