"""One table, rendered as plain text, HTML, Markdown or LaTeX."""

import html
import re
import textwrap
import unicodedata
from dataclasses import dataclass, field

from cmlekit.read.encodings import for_console

_SIGNS = {
    **{"≥": r"\geq", "≤": r"\leq", "≧": r"\geq", "≦": r"\leq", "≠": r"\neq", "≈": r"\approx"},
    **{
        "±": r"\pm",
        "×": r"\times",
        "−": "-",
        "∞": r"\infty",
        "→": r"\to",
        "µ": r"\mu",
        "√": r"\surd",
    },
    **{sign: f"^{power}" for power, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"_{index}" for index, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{"⁻": "^-", "ᵢ": "_i"},
    **{
        c: "\\" + unicodedata.name(c).split()[-1].lower().replace("lamda", "lambda")
        for c in "αβγδεζηθικλμνξπρστυφχψω"
    },
    **{
        c: "\\" + unicodedata.name(c).split()[-1].title().replace("Lamda", "Lambda")
        for c in "ΓΔΘΛΞΠΣΦΨΩ"
    },
}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"},
    **{
        "*": "{*}",
        "†": r"\dag{}",
        "\n": " ",
        "\u2003": r"\quad{}",
        "`": r"\textasciigrave{}",
        "–": r"\textendash{}",
        "—": r"\textemdash{}",
    },
    **{sign: rf"\ensuremath{{{command}}}" for sign, command in _SIGNS.items()},
}
INDENT = "\u2003"
# Translucent tints under inherited text read on light and dark themes alike.
_TINTS = {"ok": "0,158,115", "warn": "230,159,0", "fail": "213,60,30"}


def display_width(text: str) -> int:
    return sum(
        2
        if unicodedata.east_asian_width(c) in "WF" or c == INDENT
        else not unicodedata.combining(c)
        for c in text
    )


def escape_html(text: str) -> str:
    # A notebook's MathJax pairs dollar signs within one element, so each gets its own.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def badge(status: str) -> str:
    style = (
        f"background:rgba({_TINTS[status]},.35);padding:1px 7px;border-radius:3px;font-weight:600"
    )
    return f'<span style="{style}">{status}</span>'


def _escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|$~&#]", r"\\\g<0>", " ".join(text.split("\n")))


def _escape_latex(text: str) -> str:
    text = "".join(_LATEX.get(character, character) for character in text)
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", text).replace("--", "-{}-")


@dataclass(frozen=True)
class Sheet:
    """The first `labels` columns are text, and so is the last if `prose`. Others are numbers.

    `lead` are sentences that come before the table.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)
    labels: int = 1
    prose: bool = False
    headings: tuple[str, ...] = ()
    lead: tuple[str, ...] = ()

    def _is_text(self, column: int) -> bool:
        return column < self.labels or (self.prose and column == len(self.header) - 1)

    def _is_heading(self, row: list[str]) -> bool:
        return row is not self.header and row[0] in self.headings and not any(row[1:])

    def text(self) -> str:
        table = [row[:-1] if self.prose else row for row in (self.header, *self.rows)]
        widths = [max(map(display_width, column)) for column in zip(*table, strict=True)]
        lines = []
        for row, full in zip(table, (self.header, *self.rows), strict=True):
            gaps = [
                " " * (width - display_width(cell)) for cell, width in zip(row, widths, strict=True)
            ]
            cells = [c + gaps[i] if self._is_text(i) else gaps[i] + c for i, c in enumerate(row)]
            lines.append("  ".join(cells).rstrip())
            if self._is_heading(full):
                lines.insert(-1, "")
            if self.prose and full is not self.header:
                lines += textwrap.wrap(
                    full[-1], 96, initial_indent="    ", subsequent_indent="    "
                )
        lines.insert(1, "-" * min(120, sum(widths) + 2 * len(widths) - 2))
        notes = [textwrap.fill(note, 96, subsequent_indent="  ") for note in self.notes]
        lead = [textwrap.fill(sentence, 96, subsequent_indent="  ") for sentence in self.lead]
        return "\n".join([self.title, *lead, *[""] * bool(lead), *lines, *notes]).replace(
            INDENT, "  "
        )

    def printable(self) -> str:
        return for_console(self.text())

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            parts = []
            for index, cell in enumerate(cells):
                align = "left" if self._is_text(index) else "right"
                wrap = "" if tag == "th" or self._is_text(index) else ";white-space:nowrap"
                is_status = self.prose and tag == "td" and index and cell in _TINTS
                content = badge(cell) if is_status else escape_html(cell)
                parts.append(f'<{tag} style="text-align:{align}{wrap}">{content}</{tag}>')
            return f"<tr>{''.join(parts)}</tr>"

        body = "".join(row(cells, "th" if self._is_heading(cells) else "td") for cells in self.rows)
        style = "font-size:90%;max-width:62em;margin:.3em 0"
        notes = "".join(f'<div style="{style}">{escape_html(note)}</div>' for note in self.notes)
        lead = "".join(f'<p style="max-width:56em">{escape_html(each)}</p>' for each in self.lead)
        return (
            '<div class="cmlekit tex2jax_ignore mathjax_ignore" style="overflow-x:auto">'
            f"<strong>{escape_html(self.title)}</strong>{lead}"
            '<table style="margin:.4em 0;table-layout:auto;font-variant-numeric:tabular-nums">'
            f"<thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>{notes}</div>"
        )

    def markdown(self) -> str:
        rule = [":--" if self._is_text(index) else "--:" for index in range(len(self.header))]
        table = [
            [_escape_markdown(cell).replace(INDENT, "&emsp;") for cell in row]
            for row in (self.header, *self.rows)
        ]
        lines = "\n".join(f"| {' | '.join(row)} |" for row in (table[0], rule, *table[1:]))
        parts = [
            *map(_escape_markdown, (self.title, *self.lead)),
            lines,
            *map(_escape_markdown, self.notes),
        ]
        return "\n\n".join(parts) + "\n"

    def latex(self) -> str:
        """A tabular for the booktabs package, with the notes beneath it."""
        columns = ["l" if self._is_text(index) else "r" for index in range(len(self.header))]
        if self.prose:
            columns[-1] = r"p{0.6\linewidth}"
        header, *rows = (
            " & ".join(map(_escape_latex, r)) + r" \\" for r in (self.header, *self.rows)
        )
        notes = [rf"\par{{\footnotesize {_escape_latex(note)}}}" for note in self.notes]
        top = rf"\begin{{tabular}}{{{''.join(columns)}}}"
        lines = [top, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]
        return "\n".join([*lines, *notes]) + "\n"


class Printed(str):
    """Text that a notebook shows as a table."""

    _html: str

    @classmethod
    def of(cls, sheet: Sheet) -> "Printed":
        printed = cls(sheet.printable())
        printed._html = sheet.html()
        return printed

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Tabular:
    """Display and export for anything that can lay itself out as a sheet."""

    def _sheet(self) -> Sheet:
        raise NotImplementedError

    def summary(self) -> Printed:
        """The table as text, which a notebook shows as HTML."""
        return Printed.of(self._sheet())

    def to_latex(self) -> str:
        """The table for LaTeX's booktabs package."""
        return self._sheet().latex()

    def to_markdown(self) -> str:
        return self._sheet().markdown()

    def __repr__(self) -> str:
        return self._sheet().printable()

    def _repr_html_(self) -> str:
        return self._sheet().html()
