"""Bytes to text, for the encodings that spreadsheets write; and text for a narrow console."""

import codecs
import re
import sys
import unicodedata
from contextlib import suppress

from cmlekit.errors import CMLEError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WESTERN_RUN = re.compile(
    r"[À-ÿŠšŽžŒœ]{1,2}|[À-ÿ]?[\xa0µ°±²³€£¥§‘’“”„–—…·«»¼½¾ºª†‡•©®™¿¡]{1,2}[À-ÿ]?"
)
_PLAIN = {"≥": ">=", "≤": "<=", "−": "-", "–": "-", "²": "2", "†": "+", "∞": "inf", "±": "+/-"}
_NON_ASCII = re.compile(r"[^\x00-\x7f]+")


def decode(content: bytes, name: str, encoding: str | None) -> str:
    encoding = encoding or _detect(content, name)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise CMLEError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp932'.") from None
    except UnicodeError as error:
        raise CMLEError(
            f"{name} is not valid {encoding} ({error}). Pass its encoding=, or save it as UTF-8."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise CMLEError(f"{name} is not a text table. Save it as CSV or xlsx.")
    return text


def _detect(content: bytes, name: str) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[:4000:2].count(0), content[1:4000:2].count(0)
    if max(even, odd) > len(content[:4000]) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    with suppress(UnicodeDecodeError):
        content.decode("utf-8")
        return "utf-8"
    # Most bytes are valid in both legacy pages, so ask which reading looks like language.
    western, japanese = _western_share(content), _japanese_share(content)
    if max(western, japanese) < 0.8 or abs(western - japanese) < 0.2:
        raise CMLEError(
            f"{name} is not UTF-8, and its bytes do not settle which encoding it has. Pass "
            "encoding='cp1252' (Western), 'cp932' (Japanese) or another, or save it as UTF-8."
        )
    return "cp1252" if western > japanese else "cp932"


def _western_share(content: bytes) -> float:
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        return 0.0
    if re.search("[ÃÂ][\x80-\xbf]|â€", text):  # UTF-8 with a few foreign bytes in it
        return 0.0
    # A footnote mark ends a word. Before a letter it is the first byte of a sign such as ㎡.
    runs = set(_NON_ASCII.findall(re.sub("‡[A-Za-z]", "\ufffd", text)))
    return sum(bool(_WESTERN_RUN.fullmatch(run)) for run in runs) / len(runs)


def _japanese_share(content: bytes) -> float:
    try:
        text = content.decode("cp932")
    except UnicodeDecodeError:
        return 0.0
    # Western text read as cp932 gives lone rare kanji or half-width kana, glued to Latin letters.
    glued = set(re.findall(r"(?<=[A-Za-z])[^\x00-\x7f](?![^\x00-\x7f])", text))
    glued = {c for c in glued if c.encode("cp932", "replace")[0] != 0x81}  # not a byte of cp1252
    letters = set("".join(_NON_ASCII.findall(text)))
    common = {c for c in letters - glued if b"\x81" <= c.encode("cp932", "replace") < b"\x99"}
    return len(common) / len(letters)


def for_console(text: str) -> str:
    """What standard output cannot encode, as a cp1252 one cannot Greek, is spelt out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if text.isascii() or encoding.lower().startswith("utf"):
        return text

    def spelt(character: str) -> str:
        if character.encode(encoding, "ignore"):
            return character
        greek = re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(character, ""))
        return _PLAIN.get(character) or (
            greek[1].lower() if greek else character.encode("ascii", "backslashreplace").decode()
        )

    return "".join(map(spelt, text))
