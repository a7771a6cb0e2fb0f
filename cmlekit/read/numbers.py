"""Numbers as people type them: decimal commas, grouped digits, typographic minus signs."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

Mark = Literal[".", ","]

MISSING_TEXT = frozenset({"", ".", "na", "n/a", "nan", "null", "#n/a", "<na>", "#null!", "\\n"})
# These can be real levels of a text column, but never numbers.
MISSING_NUMBER = MISSING_TEXT | {"none", "nil", "missing", "n.a.", "nr", "-", "--", "—", "?", ".."}

_SIGNS = str.maketrans("−–‐‑’⩽⩾≦≧", "----'≤≥≤≥")
_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.I | re.A)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:(?:,\d\d)*,\d{3}|(?:[, ']\d{3})+)(?:\.\d*)?", re.A),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. ']\d{3})+(?:,\d*)?", re.A),
}


def tidy(text: str) -> str:
    """Full-width digits, hard spaces and minus signs in their plain forms."""
    if not text.isascii():
        # Left to NFKC, a footnote mark such as ¹ would become a digit of the number.
        kept = (c if c in "⁰¹²³⁴⁵⁶⁷⁸⁹" else unicodedata.normalize("NFKC", c) for c in text)
        text = "".join(kept).translate(_SIGNS).replace("∞", "inf").replace("·", ".")
    return text.strip()


def is_missing(text: str, spellings: frozenset[str] = MISSING_NUMBER) -> bool:
    return tidy(text).casefold() in spellings


def parse_number(text: str, mark: Mark = ".") -> float | None:
    """The number, if the text is one when `mark` is the decimal mark."""
    text = tidy(text)
    if len(text) > 400:
        return None
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(r"[ ',]" if mark == "." else r"[ '.]", "", text)
    elif mark == "," and "." in text:
        return None
    if mark == ",":
        text = text.replace(",", ".", 1)
    return float(text) if _PLAIN.fullmatch(text) else None


def is_number(text: str) -> bool:
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def marks_shown(texts: Iterable[str]) -> dict[Mark, str]:
    """Each decimal mark that some text can only be read with, and one such text."""
    shown: dict[Mark, str] = {}
    for text in texts:
        if ("." in text and "." not in shown) or ("," in text and "," not in shown):
            point, comma = parse_number(text, "."), parse_number(text, ",")
            if (point is None) != (comma is None):
                shown.setdefault("," if point is None else ".", text)
    return shown


def format_number(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")
