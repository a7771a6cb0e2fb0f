"""Tables in HTML and JATS. Nothing is fetched, and no entity is resolved."""

import html.entities
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from lxml import etree

from cmlekit.errors import CMLEError
from cmlekit.read.pages.page import Box, Page, box, raised, spanned

_BLOCKS = {"p", "div", "br", "break", "hr", "li", "list-item", "title", "label", "fn", "def-item"}
_INDENT = re.compile(r"(?:padding-left|margin-left|text-indent) ?: ?([\d.]+) ?(em|px|pt)?")


def tables(text: str) -> list[tuple[str, Callable[[], Page]]]:
    """Each table's caption, and a function that reads it."""
    is_jats = bool(re.search(r"<(\w+:)?table-wrap[\s>]", text))
    content = re.sub(r"^\s*<\?xml[^>]*>", "", text).encode()
    parser: Any = etree.HTMLParser(encoding="utf-8", no_network=True, remove_comments=True)
    if is_jats:
        parser = etree.XMLParser(
            resolve_entities=False,
            no_network=True,
            load_dtd=False,
            recover=True,
            remove_comments=True,
        )
    try:
        root = etree.fromstring(content, parser)
    except etree.LxmlError as error:
        raise CMLEError(f"The markup cannot be read ({error}). Save the page again.") from None
    found = [] if root is None else [e for e in root.iter() if _name(e) == "table"]
    innermost = [t for t in found if not any(_name(e) == "table" for e in t.iterdescendants())]
    return [(_caption(table), partial(_page, table)) for table in innermost]


def _name(element: Any) -> str:
    return element.tag.rpartition("}")[2].lower() if isinstance(element.tag, str) else ""


def _text(element: Any) -> str:
    name = _name(element)
    if element.tag is etree.Entity:  # only the standard names of characters are known
        return html.entities.html5.get(f"{element.name};", "")
    if name in ("", "script", "style", "tex-math", "annotation"):
        return ""
    inner = (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)
    if name == "sup" or (name == "xref" and element.get("ref-type") in ("table-fn", "fn")):
        return raised(re.sub("[⟦⟧]", "", inner))
    return f"\n{inner}\n" if name in _BLOCKS else inner


def _line(element: Any) -> str:
    return " ".join(_text(element).split())


def _wrapper(table: Any) -> Any:
    """JATS' table-wrap, or the nearest element that holds this table and no other."""
    for ancestor in list(table.iterancestors())[:3]:
        marked = re.search("table|tw|xtable", ancestor.get("class", ""))
        if _name(ancestor) in ("table-wrap", "figure") or (marked and len(ancestor) > 1):
            return ancestor
    return table


def _caption(table: Any) -> str:
    parts = [
        e for holder in dict.fromkeys((_wrapper(table), table)) for e in holder if _is_caption(e)
    ]
    before = table.getprevious()
    if not parts and before is not None and re.match(r"table\b", _line(before), re.IGNORECASE):
        parts = [before]
    return " ".join(map(_line, parts))


def _is_caption(element: Any) -> bool:
    named = re.fullmatch(r"label|(fig)?caption|h\d", _name(element))
    return bool(named or (_name(element) and "caption" in element.get("class", "")))


def _notes(table: Any) -> list[str]:
    wrapper, top = _wrapper(table), table
    while top is not wrapper and top.getparent() is not wrapper:
        top = top.getparent()
    after = [e for e in top.itersiblings() if _name(e) and not _is_caption(e)]
    if wrapper is table:  # of a page's running text, only what is marked or reads as a note
        after = [
            e
            for e in after[:3]
            if _name(e) in ("p", "div", "small")
            and len(_line(e)) < 600
            and not e.findall(".//table")
        ]
    notes: list[str] = []
    for element in [*after, *(e for e in table if _name(e) == "tfoot")]:
        parts = [
            e
            for e in element.iter()
            if _name(e) in ("fn", "tr")
            or (_name(e) == "p" and _name(e.getparent()) not in ("fn", "td"))
        ]
        notes += map(_line, parts or [element])
    return list(filter(None, notes))


def _cell(element: Any) -> tuple[Box, int, int]:
    def span(name: str) -> int:
        given = element.get(name, "").strip()[:6]
        return max(int(given), 1) if given.isdecimal() else 1

    styles = " ".join(e.get("style", "") for e in element.iter() if _name(e))
    indent = sum(
        float(size) / (1 if unit == "em" else 12)
        for size, unit in _INDENT.findall(styles)
        if size.count(".") < 2 and size != "."
    )
    indent += "indent" in styles.replace("text-indent", "") + element.get("class", "")
    # Plain spaces at the start are the markup's own layout; any other kind is meant.
    return box(_text(element).lstrip(" \t\r\n"), indent), span("colspan"), span("rowspan")


def _page(table: Any) -> Page:
    rows = [e for e in table.iter() if _name(e) == "tr" and _name(e.getparent()) != "tfoot"]
    cells = ([_cell(e) for e in row if _name(e) in ("td", "th")] for row in rows)
    header_rows = sum(_name(row.getparent()) == "thead" for row in rows)
    return Page(spanned(cells), _caption(table), _notes(table), header_rows)
