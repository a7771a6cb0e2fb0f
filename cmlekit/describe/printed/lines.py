"""A page's body: each row's label, the heading that it is under, and one cell per group."""

import re
from dataclasses import dataclass, field

from cmlekit.describe.printed import words
from cmlekit.describe.printed.columns import Column, Part
from cmlekit.describe.printed.words import Hints
from cmlekit.read.numbers import Mark
from cmlekit.read.pages.cells import Cell, is_blank, is_probability, parse_cell, plain
from cmlekit.read.pages.page import Box

REFERENCE = re.compile(
    r"(?:1(?:[.,]0+)? ?)?[(\[]?(?:ref(?:erence|erent)?\.?(?: \w+)?|base(?:line)?)[)\]]?|"
    r"1(?:[.,]0+)?(?: ?\(-\))?",
    re.IGNORECASE,
)
INTERCEPT = re.compile(r"\(?(intercept|constant|_cons)\)?", re.IGNORECASE)


@dataclass(eq=False)
class Line:
    """`parent` is the heading that it is set under; `loose` if only their order says so.

    `cells` and `texts` are by column; a text with no cell could not be read. `uncounted` are the
    columns that hold no counts, such as a model's. `stated` is a size in its label or footnote.
    """

    printed: str
    row: list[Box] = field(default_factory=list)
    parent: "Line | None" = None
    loose: bool = False
    doubtful: bool = False
    cells: dict[int, Cell] = field(default_factory=dict)
    texts: dict[int, str] = field(default_factory=dict)
    children: list["Line"] = field(default_factory=list)
    section: str = ""
    uncounted: frozenset[int] = frozenset()
    stated: float | None = None

    @property
    def countable(self) -> list[Cell]:
        return [cell for index, cell in self.cells.items() if index not in self.uncounted]

    @property
    def label(self) -> str:
        return plain(self.printed)

    @property
    def name(self) -> str:
        return words.split_hints(words.split_size(self.printed)[0])[0]

    @property
    def hints(self) -> Hints:
        return words.split_hints(words.split_size(self.printed)[0])[1]

    @property
    def has_numbers(self) -> bool:
        return any(cell.first for cell in self.cells.values())

    @property
    def shown(self) -> str:
        return ": ".join(filter(None, (self.parent.label if self.parent else "", self.label)))

    def adopt(self, child: "Line", *, loose: bool = False) -> None:
        child.parent, child.loose = self, loose
        self.children.append(child)

    def lift_children(self) -> None:
        for child in self.children:
            child.parent = self.parent
        if self.parent:
            after = self.parent.children.index(self) + 1
            self.parent.children[after:after] = self.children
        self.children = []

    def release(self, child: "Line") -> None:
        self.children.remove(child)
        child.parent, child.loose, child.section = None, False, self.label


def read_lines(body: list[list[Box]], side: list[int], doubtful: set[int]) -> list[Line]:
    """Headings included. Levels nest by column, then by indentation, then by order."""
    lines: list[Line] = []
    stack: list[tuple[tuple[int, float], Line]] = []
    for index, row in enumerate(body):
        labels = [
            (rank, row[at]) for rank, at in enumerate(side) if row[at].text and not row[at].span
        ]
        # tableone's frames repeat the variable beside each level, and its text sets them together.
        if (
            len(labels) > 1
            and stack
            and stack[0][1].printed == labels[0][1].text
            and not stack[0][1].row
        ):
            labels = labels[1:]
        if len(labels) == 1 and (
            both := re.fullmatch(r"(.*, n \(%\)) +(\S.*)|(\S+) = (\S+) \(%\)", labels[0][1].text)
        ):
            labels = [(rank, Box(text)) for rank, text in enumerate(filter(None, both.groups()))]
        for rank, cell in labels or [(len(side), Box())]:
            line = Line(
                cell.text,
                row if (rank, cell) == (labels or [(rank, cell)])[-1] else [],
                doubtful=index in doubtful,
            )
            depth = rank, round(cell.indent * 2) / 2
            while stack and stack[-1][0] >= depth:
                stack.pop()
            if stack and (cell.text or len(side) > 1):
                stack[-1][1].adopt(line)
            stack.append((depth, line))
            lines.append(line)
    return lines


def fill_cells(line: Line, columns: list[Column], mark: Mark) -> None:
    for index, column in enumerate(columns if line.row else ()):
        text, size = _composed(line.row, column)
        if is_blank(text) or (
            is_probability(text) and plain(text)[0] in "<pPnN" and not column.scale
        ):
            continue
        line.texts[index] = text
        cell, sized = parse_cell(text, mark), parse_cell(size, mark)
        if cell is not None:
            line.cells[index] = (
                cell._replace(n=sized.first.value) if sized and sized.first else cell
            )


def text_of(row: list[Box], part: Part | None) -> str:
    cell = row[part.position] if part and row else Box()
    return "" if cell.span or is_blank(cell.text) else cell.text.strip()


def _composed(row: list[Box], column: Column) -> tuple[str, str]:
    """Its printed columns as one cell, `a (b) (c to d)`; and the size beside it."""
    own = {
        role: [text_of(row, p) for p in column.parts if p.role == role]
        for role in ("value", "second", "interval", "low", "high")
    }
    value = next(
        filter(
            None,
            [
                *own["value"],
                text_of(row, column.part("estimate")),
                text_of(row, column.part("ratio")),
            ],
        ),
        "",
    )
    size, second = text_of(row, column.part("size")), next(filter(None, own["second"]), "")
    last = re.fullmatch(r"(.*±.*)\((\d+)\)", value)
    if last and re.search(r"\((n|no\.?|number[^)]*)\)", " ".join(column.parts[0].texts), re.I):
        value, size = last.groups()
    if not value and not column.scale:  # a count in the column of sizes, or a percentage alone
        value, size = (size, "") if size else (second, "")
        if value == second:
            percent = "percent" in (column.part("second") or column.parts[0]).hints
            return second + "%" * (percent and second[-1:].isdigit()), ""
    part = next((p for p in column.parts if p.role == "second" and text_of(row, p)), None)
    if second and part and part.hints == {"percent"} and second[-1].isdigit():
        second += "%"
    low = next(filter(None, [*own["low"], *own["interval"]]), "")
    high = next(filter(None, own["high"]), "")
    interval = f"{low.strip('([,; ')} to {high.strip(')] ')}" if low and high else low
    wrapped = (text if text[0] in "([±" else f"({text})" for text in (second, interval) if text)
    return " ".join([value, *wrapped]).strip() if value or (column.scale and high) else "", size


def _is_heading(line: Line) -> bool:
    return all((cell := line.cells.get(i)) and cell.n and not cell.first for i in line.texts)


def _hang_within(section: Line) -> None:
    """Variables and their levels may be set alike under a section. One row without numbers may be
    a reference level, so it takes two to show that."""
    runs: list[list[Line]] = []
    for line in section.children:
        if _is_heading(line) or line.children:
            runs.append([line])
        elif runs:
            runs[-1].append(line)
    runs = [run for run in runs if len(run) > 2 and run[0].printed and not run[0].children]
    for heading, *levels in runs if len(runs) > 1 else ():
        for level in levels:
            section.children.remove(level)
            heading.adopt(level, loose=True)


def hang_loose(lines: list[Line]) -> None:
    """Where nothing is indented under a heading, the rows after it hang on it, to the next one."""
    for section in lines:
        _hang_within(section)
    heading = None
    for line in lines:
        is_heading = _is_heading(line)
        if line.children and not is_heading:
            heading = None if line.parent is None else heading
        elif is_heading and line.printed:
            dashes = any(plain(cell.text) and is_blank(cell.text) for cell in line.row[1:])
            if dashes and (line.parent or heading):  # a level with no numbers, such as a reference
                if heading and line.parent is None:
                    heading.adopt(line, loose=True)
            else:
                heading = None if line.children or line.parent else line
        elif heading and line.parent is None and not INTERCEPT.fullmatch(line.label):
            heading.adopt(line, loose=True)
        else:
            heading = None
