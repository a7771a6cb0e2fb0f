"""Tables in LaTeX. The source is split and converted, and never run."""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from cmlekit.read.pages.page import Box, Page, box, raised, spanned

_TABULAR = re.compile(r"\\begin\{(tabular[*xy]?|longtable|tblr)\}")
_RULES = re.compile(
    r"\\(?:top|mid|bottom)rule(?:\[[^\]]*\])?|\\hline|\\c(?:midrule|line)(?:\([^)]*\))?\{[^}]*\}"
    r"|\\addlinespace(?:\[[^\]]*\])?|\\end(?:first)?head|\\end(?:last)?foot|\\rowcolor\{[^}]*\}|\\label\{[^}]*\}"
)
_SPACE = re.compile(r"\s*(?:\\q?quad\b|\\hspace\*?\{[^}]*\}|\\enspace\b|\\[ ,;]|~)")


def tables(source: str) -> list[tuple[str, Callable[[], Page]]]:
    source = re.sub(r"(?<!\\)%.*", "", source)
    found: list[tuple[str, Callable[[], Page]]] = []
    position = 0
    while opening := _TABULAR.search(source, position):
        depth, end = 1, len(source)
        for each in re.finditer(
            rf"\\(begin|end)\{{{re.escape(opening[1])}\}}", source[opening.end() :]
        ):
            depth += 1 if each[1] == "begin" else -1
            if not depth:
                end = opening.end() + each.start()
                break
        before = source[position : opening.start()].rpartition(r"\begin{table")[2]
        after = re.split(
            r"\\end\{table|\\begin\{tab(?:le[}*]|ular)", source[end : end + 5000].partition("}")[2]
        )[0]
        body, position = source[opening.end() : end], end
        titled = re.search(r"\\caption\*?(?:\[[^\]]*\])?(?=\{)", around := before + body + after)
        caption = _text(_argument(around[titled.end() :])[0]) if titled else ""
        found.append((caption, partial(_page, opening[1], body, caption, after)))
    return found


def _argument(source: str) -> tuple[str, str]:
    """The next group in braces, past any option in square brackets, and what follows it."""
    source, depth = re.sub(r"^\s*(\[[^\]]*\])?\s*", "", source), 0
    for brace in re.finditer(r"(?<!\\)[{}]", source if source.startswith("{") else ""):
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            return source[1 : brace.start()], source[brace.end() :]
    return "", source


def _split(source: str, separator: str) -> list[str]:
    """At the top level only, outside braces and inner tables."""
    parts, depth, start = [], 0, 0
    for token in re.finditer(rf"{separator}|\\begin\b|\\end\b|\\.|[{{}}]", source, re.DOTALL):
        depth += (token[0] in ("{", r"\begin")) - (token[0] in ("}", r"\end"))
        if depth <= 0 and re.fullmatch(separator, token[0]):
            parts.append(source[start : token.start()])
            start = token.end()
    return [*parts, source[start:]]


@cache
def _converter() -> Any:
    from pylatexenc.latex2text import LatexNodes2Text

    return LatexNodes2Text()


def _text(source: str) -> str:
    source = re.sub(
        r"\\(?:begin|end)\{\w+\*?\}(?:\[\w*\])?(?:\{(?:@\{\}|[lcr|])*\})?|\\\\|\\(?:makecell|shortstack|thead)\b(?:\[\w*\])?",
        " ",
        source[:3000],
    )
    source = re.sub(
        r"(?:\^|\\textsuperscript|\\tnote)\{([^{}]*)\}|\^([\w*])",
        lambda m: raised(m[1] or m[2] or ""),
        source,
    )
    source = source.replace(r"\textless", "<").replace(r"\textgreater", ">")
    try:
        return " ".join(_converter().latex_to_text(source).split())
    except (
        IndexError,
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        RecursionError,
    ):  # a macro that lacks its arguments
        return source


def _cell(source: str) -> tuple[Box, int, int]:
    across = 1
    if spanning := re.match(r"\s*\\multicolumn", source):
        count, rest = _argument(source[spanning.end() :])
        across, source = (
            max(int(count), 1) if count.isdecimal() and len(count) < 6 else 1,
            _argument(_argument(rest)[1])[0],
        )
    if spanning := re.match(r"\s*\\multirow", source):  # the rows below keep their own empty cells
        source = _argument(_argument(_argument(source[spanning.end() :])[1])[1].removeprefix("*"))[
            0
        ]
    indent = 0
    while space := _SPACE.match(source):
        source, indent = source[space.end() :], indent + 1
    return box(_text(source), indent), across, 1


def _page(kind: str, body: str, caption: str, after: str) -> Page:
    for _ in range(2 if kind[-1] in "*xy" else 1):  # the width, and the columns' layout
        body = _argument(body)[1]
    lines = [
        _RULES.sub("", line) for line in _split(body, r"\\\\(?:\[[-\d.]+\w\w\])?|\\tabularnewline")
    ]
    cells = (
        [*map(_cell, _split(line, "&"))]
        for line in lines
        if line.strip() and r"\caption" not in line
    )
    notes = re.split(
        r"\\item\b|\\\\|\\par\b",
        re.sub(r"\\item\[([^\]]*)\]", lambda m: r"\item " + raised(m[1]), after),
    )
    return Page(
        spanned(cells),
        caption,
        [text for note in notes if (text := _text(note)) and r"\caption" not in note],
    )
