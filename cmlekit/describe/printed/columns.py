"""A page's columns: what each one's heading says, and which belong together."""

import re
from dataclasses import dataclass, field

from cmlekit.describe.printed import words
from cmlekit.describe.printed.margins import has_brackets
from cmlekit.describe.printed.words import Hints
from cmlekit.read.pages.cells import is_blank, is_data, parse_cell, plain
from cmlekit.read.pages.page import Box

_ADJUSTED = (
    r"(?:(?:un|non-?|mutually |fully |age-)?adj(?:usted|\.)?|crude|raw|(?:uni|multi|"
    r"bi)-?varia(?:te|ble)|pooled) ?"
)
# The acronyms are case-sensitive, so that `or` is a word and `hr` an hour.
RATIOS = {
    "odds ratio": re.compile(
        r"\b(?-i:[aAcCuU]?ORs?|O\.R\.?)(?:adj)?[a-h\d]?\b|odds[ -]ratios?|exp ?\([bβ]\)", re.I
    ),
    "hazard ratio": re.compile(
        r"\b(?-i:[aAcC]?S?HRs?)[a-h\d]?\b|haz(?:ards?|\.) ratios?|exp\(coef\)", re.I
    ),
    "rate ratio": re.compile(
        r"\b(?-i:[aAcC]?(?:I?RR|PR)s?)[a-h\d]?\b|(?:rate|risk|prevalence) ratios?|relative risks?",
        re.I,
    ),
}
COEFFICIENT = re.compile(
    r"(?:^|[ (])(?:[βß]\w?|betas?(?![ -]?block)|(?:^|(?<=ed )|(?<=ude )|(?<=nt \()|"
    r"(?<=nts \())b[s\d]?(?= ?[(\[±,)]|$| coef| value| weight| 9\d)|co-?ef+\w*\.?|"
    r"estimates?|slope|log ?\(?(?:or|hr|odds)\)?)(?!\w)",
    re.IGNORECASE,
)
_STANDARDISED = re.compile(
    r"(?<!un)(?<!non-)\b(?:standardi[sz]ed|stand\.|std\.? ?(?:[βb]|coef))", re.IGNORECASE
)
_ENDS = {
    "low": re.compile(
        r"lower( \S+)?|low|ll|lcl|min(imum)?\.?|q1|p25|25(th|%)( percentile)?|2\.5 ?%|pctl\(25\)"
    ),
    "high": re.compile(
        r"upper( \S+)?|high|ul|ucl|max(imum)?\.?|q3|p75|75(th|%)( percentile)?|97\.5 ?%|pctl\(75\)"
    ),
}


@dataclass
class Part:
    """One printed column. `role` is what it adds to its group's cell, if it is not the whole."""

    position: int
    texts: list[str]
    name: str
    hints: Hints
    size: float | None = None
    role: str = ""
    scale: str = ""
    standardised: bool = False


@dataclass
class Column:
    """A group of people, or a model: printed columns such as `n | %` or `OR | 95% CI | p`.

    `scale` is "coefficient" or the name of a ratio for a model, and empty for a group.
    `inferred`: its size is not printed, but worked out from its counts.
    """

    name: str
    parts: list[Part] = field(default_factory=list)
    size: float | None = None
    scale: str = ""
    inferred: bool = False

    def part(self, *roles: str) -> Part | None:
        return next((part for role in roles for part in self.parts if part.role == role), None)

    @property
    def hints(self) -> Hints:
        return frozenset().union(*(p.hints for p in self.parts if p.role not in ("size", "p")))

    @property
    def heading(self) -> str:
        """As printed, for a reader."""
        own = self.part("estimate", "ratio", "value") or self.parts[0]
        printed = " / ".join(filter(None, (words.split_size(text)[0] for text in own.texts)))
        return printed if self.scale else self.name or printed

    @property
    def everyone(self) -> bool:
        return not self.name or bool(
            words.EVERYONE.fullmatch(self.name.rpartition(" / ")[2].casefold())
        )


def _headings(head: list[list[Box]], positions: list[int]) -> list[list[tuple[str, int]]]:
    """Each column's texts from the top, with the position at which each began.

    An empty place in an upper row belongs to the heading on its left.
    """
    sized = [
        all(not words.split_size(cell.text)[0] for cell in row[positions[0] :]) for row in head
    ]
    lowest = max((level for level, only_sizes in enumerate(sized) if not only_sizes), default=0)
    spans, found = [("", 0)] * len(head), []
    for position in positions:
        texts = [row[position] for row in head]
        for level, cell in enumerate(texts):
            if cell.span == "left" and spans[level][0]:
                continue
            if cell.text or level >= lowest or not any(c.text for c in texts[level:]):
                spans[level:] = [(cell.text * (cell.span != "up"), position)] + [("", position)] * (
                    len(head) - level - 1
                )
        found.append([span for span in dict.fromkeys(spans) if span[0]])
    return found


def _part(position: int, texts: list[str], cells: list[str]) -> Part:
    part, names = Part(position, texts, "", frozenset()), []
    for text in texts:
        text, size = words.split_size(text)
        folded = text.casefold()
        scale = next((name for name, pattern in RATIOS.items() if pattern.search(text)), "")
        logged = re.match(r"log ?\(", folded)
        end = next((end for end, pattern in _ENDS.items() if pattern.fullmatch(folded)), "")
        name, hints = words.split_hints(
            re.sub(r"(?<=CI)\d$|\bof (?:[βB]|OR|RR|HR)$|(?<=CI) for .*", "", text)
        )
        if re.fullmatch(r"se ?\(.*\)|se [βb]", folded):
            name, hints = "", frozenset({"se"})
        if (
            end
            and (part.hints or part.scale or end == "low" or "low" not in folded[:3])
            and folded
            not in ("low", "high") * ("ci" not in part.hints)
            + ("q1", "q3") * (not part.hints & {"median"} and "quartile" in " ".join(texts).lower())
        ):
            part.role, name = end, ""
            hints = frozenset(
                {
                    "range"
                    if folded[:1] == "m"
                    else "quartiles"
                    if re.match(r"[qp]|[27]5", folded)
                    else "ci"
                }
            )
        elif "ci" in hints and not name:
            pass
        elif (scale and not logged) or (
            COEFFICIENT.search(text) and not (folded == "b" and not _has_signs(cells))
        ):
            part.scale = "coefficient" if logged else scale or "coefficient"
            part.standardised = bool(_STANDARDISED.search(text))
            name = " ".join(re.findall(rf"{_ADJUSTED}|model \w+", text, re.IGNORECASE)).strip()
        part.size, part.hints = size or part.size, part.hints | hints
        names += [name] * bool(name)
    part.name, last = " / ".join(names), plain(texts[-1]).casefold() if texts else ""
    filled = [cell for cell in cells if not is_blank(cell)]
    if words.PVALUE.fullmatch(last) and not (part.size or part.scale or "ci" in part.hints):
        part.role = "p"
    elif last == "missing" or last.startswith("missing n"):
        part.role = "missing"
    elif (
        (
            re.search(r"missing (data|values)|correlation|^(source|references?|icc|notes?)$", last)
            and not part.size
        )
        or (
            not part.size
            and not part.scale
            and any(
                words.TEST.fullmatch(n.casefold()) and (len(n) > 1 or not has_brackets(filled))
                for n in names[-1:] + names[:1] * (len(names) == 1)
            )
        )
        or (
            filled
            and sum(map(is_data, filled)) < len(filled) / 4
            and not part.size
            and not part.scale
            and len(filled) > 1
        )
    ):
        part.role = "other"
    return part


def _has_signs(cells: list[str]) -> bool:
    """A column headed B holds coefficients, and is not arm B, if no cell is a count."""
    texts = [plain(cell) for cell in cells if is_data(cell)]
    return any(t.startswith(("-", "0.", ".")) for t in texts) and not any(
        re.match(r"\d+ ?\(|.*±", t) for t in texts
    )


def _role(part: Part) -> str:
    """What the column adds to the one before it, or "value" if it can stand alone."""
    hints = part.hints
    if part.role:
        return part.role
    if part.scale and not (
        hints <= {"se", "ci"}
        and hints
        and not any(
            COEFFICIENT.search(t) or any(p.search(t) for p in RATIOS.values())
            for t in map(plain, part.texts[-1:])
        )
    ):
        return "estimate" if part.scale == "coefficient" else "ratio"
    if not hints or hints & {"mean", "median", "count"}:
        return "value"
    return "interval" if hints & {"ci", "quartiles", "range"} else "second"


def read_columns(
    head: list[list[Box]], body: list[list[Box]], side: list[int]
) -> tuple[list[Column], list[Part]]:
    """The groups and models, and the printed columns that belong to none."""
    positions = list(range(side[-1] + 1, len(body[0])))
    headings = _headings(head, positions) if head else [[]] * len(positions)
    columns, passed = list[Column](), list[Part]()
    for position, spans in zip(positions, headings, strict=True):
        cells = [row[position].text for row in body if not row[position].span]
        part = _part(position, [text for text, _ in spans], cells)
        part.role, last = _role(part), columns[-1] if columns else None
        if not head:
            part.name = f"column {position}" * (len(positions) > 1)
        elif last and not spans and part.role == "value":  # the second half of an unmerged span
            part.name, part.role = last.name, "second" if not last.scale else "high"
        elif (
            last
            and spans
            and spans[-1][1] < position
            and part.role in ("value", "interval", "ratio", "estimate")
        ):
            part.role = (
                "high"
                if last.parts[-1].role == "interval" or last.part("low")
                else "interval"
                if last.scale
                else "second"
            )
        if last and last.name and not last.scale and not part.name and part.hints == {"ci"}:
            part.role = "other"  # of a difference between the groups
        if last and last.scale and not last.part("interval", "low") and _are_intervals(cells):
            part.role = "interval"  # whatever its heading says
            _add(last, part)
        elif last and _joins(last, part):
            _add(last, part)
        elif part.role in ("p", "missing", "other"):
            passed.append(part)
        else:
            columns.append(Column(part.name, [part], part.size, part.scale))
    for column in columns:  # a heading such as `Mean ± SE` or `95% CI` may stand over whole cells
        if not column.part("value", "estimate", "ratio") and column.parts[0].hints != {"percent"}:
            column.parts[0].role = "value"
    groups = [column for column in columns if not column.scale]
    bracketed = [re.fullmatch(r"(.*[^\W\d]) ?\(([1-9]\d{0,6})\)", column.name) for column in groups]
    if (
        len(groups) > 1
        and all(found and int(found[2]) > 4 for found in bracketed)
        and not any(c.size for c in groups)
        and not all(1900 < int(found[2]) < 2100 for found in bracketed if found)
    ):
        for column, found in zip(groups, filter(None, bracketed), strict=True):
            column.name, column.size = found[1], float(found[2])
    for column in [c for c in groups if sum(other.name == c.name for other in groups) > 1]:
        column.name = f"{column.name} (column {column.parts[0].position})".strip()
    _drop_shared_sizes(columns, dict(zip(positions, headings, strict=True)))
    return columns, passed


def _are_intervals(texts: list[str]) -> bool:
    cells = [parse_cell(text, ".") for text in texts if is_data(text)]
    return bool(cells) and all(cell and cell.ends and not cell.first for cell in cells)


def _joins(column: Column, part: Part) -> bool:
    if part.role == "p":
        return bool(column.scale) and not column.part("p")
    same = (
        part.name == column.name
        or not part.name
        or (bool(column.scale) and column.name.startswith(part.name))
    )
    if part.role in ("missing", "other") or not same:
        return False
    if part.role in ("estimate", "ratio"):
        twin = column.part(part.role)
        differs = (
            twin is not None
            and plain(twin.texts[-1]) != plain(part.texts[-1])
            and part.role == "estimate"
        )
        return bool(column.scale) and (
            twin is None or (differs and not column.part("standardised"))
        )
    if part.role != "value":
        return not any(p.role == part.role and p.hints == part.hints for p in column.parts)
    # A value follows its group's size, or its range; and a count may follow its percentage.
    before = [p for p in column.parts if p.role == "value"]
    alone = len(before) == 1 and before[0].hints == {"count"} and len(column.parts) == 1
    later = (
        bool(part.hints)
        and bool(before)
        and not any(p.hints & part.hints for p in before)
        and not column.scale
    )
    return not column.scale and (
        not before or (alone and part.hints > frozenset() and part.hints != {"count"}) or later
    )


def _add(column: Column, part: Part) -> None:
    value, estimate = column.part("value"), column.part("estimate")
    if part.role == "value" and value and value.hints == {"count"} and len(column.parts) == 1:
        value.role = "size"
    elif part.role == "value" and value and part.hints == {"count"}:
        part.role = "size"
    elif part.role == "estimate" and estimate:  # B and β side by side: the second is standardised
        (
            estimate
            if estimate.standardised or (_is_beta(estimate) and not part.standardised)
            else part
        ).role = "standardised"
    column.parts.append(part)
    column.size = column.size or part.size
    column.scale = part.scale if part.role == "ratio" else column.scale


def _is_beta(part: Part) -> bool:
    return bool(re.fullmatch(r"[βß]|beta", plain(part.texts[-1]), re.IGNORECASE))


def _drop_shared_sizes(columns: list[Column], headings: dict[int, list[tuple[str, int]]]) -> None:
    """A size in a heading over several groups is that of them all, and of none of them."""
    sources = [
        next((s for s in headings[c.parts[0].position][::-1] if words.split_size(s[0])[1]), None)
        for c in columns
    ]
    for column, source in zip(columns, sources, strict=True):
        names = {other.name for other, its in zip(columns, sources, strict=True) if its == source}
        if source and len(names) > 1 and not column.scale:
            column.size = None
