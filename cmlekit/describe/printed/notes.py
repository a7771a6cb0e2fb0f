"""A table's caption and footnotes: what they say of every row, and of the marked or named ones."""

import re

from cmlekit.describe.printed.words import Hints, hints_anywhere, marks_in, split_hints, split_size
from cmlekit.read.pages.cells import SYMBOLS, plain
from cmlekit.read.pages.page import Page

_MARK = re.compile(
    rf"(?:^|(?<=[.;] )|(?<=\s)(?=[⟦{SYMBOLS}]))(?:⟦(\S{{1,3}})⟧|(([{SYMBOLS}])\3*)|"
    rf"([a-z\d])(?= ?[A-Z]| n ?[(=]))"
)
_AMONG = re.compile(
    r"\W*(among|restricted to|limited to|only (in|among|for))\b"
    r"(?![^.;]*(data|missing|available|known|respon))",
    re.IGNORECASE,
)


class Notes:
    def __init__(self, page: Page, side: int) -> None:
        """`side` is the number of columns of labels."""
        head, body = page.rows[: page.header_rows], page.rows[page.header_rows :]
        used = {mark for row in body for cell in row for mark in marks_in(cell.text)}
        corner = [cell.text for row in head for cell in row[:side]]
        self.text = " ".join(map(plain, [page.caption, *page.notes]))
        self.caption, self.marks = plain(page.caption), set[str]()
        self._by_mark: dict[str, Hints] = {}
        self._marked: dict[str, str] = {}
        self._clauses: list[str] = []
        for note in [page.caption, *corner, *page.notes]:
            starts = list(_MARK.finditer(note)) if note in page.notes else []
            self._clauses += _clauses(note[: starts[0].start()] if starts else note)
            for found, following in zip(starts, [*starts[1:], None], strict=False):
                mark, text = (
                    found[1] or found[2] or found[4],
                    note[found.end() : following and following.start()],
                )
                self.marks.add(mark)
                if mark in used and not re.search(r"unless|all (data|values)", text, re.IGNORECASE):
                    self._marked[mark] = plain(text)
                    self._by_mark[mark] = (
                        hints_anywhere(text) if _states_a_format(text) else frozenset()
                    )
                else:
                    self._clauses += _clauses(text)
        self._clauses = [clause for clause in self._clauses if _states_a_format(clause)]
        self.general = frozenset().union(*map(hints_anywhere, self._clauses))
        self.sizes = {size for text in [page.caption, *corner] for size in _sizes(text)}
        self.sizes = self.sizes or {
            s for note in page.notes if not _MARK.match(note) for s in _sizes(note, at_start=True)
        }

    def of_marks(self, *texts: str) -> Hints:
        found = (self._by_mark.get(mark, frozenset()) for text in texts for mark in marks_in(text))
        return frozenset().union(*found)

    def size_of(self, label: str) -> float | None:
        """From a footnote that is only `n = 2793`."""
        own = (split_size(self._marked.get(mark, "")) for mark in sorted(marks_in(label)))
        return next((size for rest, size in own if size and not rest.strip(" .;:")), None)

    def restricts(self, label: str) -> bool:
        """Whether a footnote says `Among smokers only`."""
        return any(_AMONG.match(self._marked.get(mark, "")) for mark in marks_in(label))

    def naming(self, label: str) -> Hints:
        """From a clause such as `Euroscore is presented as median (IQR)`."""
        name = re.split(r" ?[,(\[]", split_hints(label)[0])[0]
        if len(name) < 3 or not name[0].isalpha():
            return frozenset()
        pattern = re.compile(
            rf"(?<!\w){re.escape(name)}\b.* (?:is|are|was|were) .*?\bas\b(.*)", re.IGNORECASE
        )
        named = [
            found[1]
            for clause in self._clauses
            if not re.search("except|unless", clause) and (found := pattern.search(clause))
        ]
        return hints_anywhere(named[0]) if len(named) == 1 else frozenset()


def _clauses(text: str) -> list[str]:
    return re.split(r"(?<!\bno)(?<!\bNo)(?<!\.[A-Za-z])\. |;(?![^(\[]*[)\]])", plain(text))


def _states_a_format(text: str) -> bool:
    """As opposed to a remark that happens to hold `number`, `range` or `mean`."""
    hints = hints_anywhere(text)
    if hints & {"sd", "se", "quartiles", "ci"} or {"count", "percent"} <= hints:
        return True
    says = re.search(
        r"\b(data|values|figures|numbers|results|presented|expressed|shown|given)\b",
        text,
        re.IGNORECASE,
    )
    return bool(hints) and (bool(says) or not split_hints(text)[0] or {"median", "range"} <= hints)


def _sizes(text: str, *, at_start: bool = False) -> list[float]:
    text = plain(text)
    parts = re.findall(
        r"(?:^|[.;:] )[nN] ?= ?[\d,]+" if at_start else r"\b[nN] ?= ?\d[\d,]*(?: \d{3}\b)?", text
    )
    counted = (
        []
        if at_start or parts
        else re.findall(
            r"(?<![\w.-])(\d[\d,]+) (?:\w+ ){0,2}(?:patients|participants|subjects|women|"
            r"children)\b",
            text,
        )
    )
    sizes = [split_size(part)[1] for part in parts] + [
        float(n.replace(",", "")[:15]) for n in counted
    ]
    return [size for size in sizes if size]
