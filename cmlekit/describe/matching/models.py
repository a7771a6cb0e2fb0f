"""A regression table's columns as models of the user's variables."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from cmlekit.describe.grammar import format_condition, format_name, is_condition, parse_condition
from cmlekit.describe.matching.names import Lookup, normal, spellings
from cmlekit.describe.matching.request import Request, choose
from cmlekit.describe.matching.rows import Rows
from cmlekit.describe.printed.found import Found, Number
from cmlekit.describe.printed.lines import Line
from cmlekit.describe.printed.notes import Notes
from cmlekit.describe.study_model import INTERCEPTS, parse_atom
from cmlekit.describe.summary import Summary
from cmlekit.read.numbers import format_number

_ALONE = re.compile(r"\b(?:unadj|non-?adj|crude|(?:uni|bi)-?varia|(?-i:[cu]OR|COR))", re.IGNORECASE)
_TOGETHER = re.compile(
    r"(?<!un)(?<!non-)\badj|multi-?varia|multiple|(?-i:\b[aA][OHR]R)", re.IGNORECASE
)
_PER = re.compile(
    r"[,(\[]? ?\b(?:per|every|for each) (?:additional |increase of )?(?:(\d[\d,.]*)|"
    r"(decade)|(\w+))[^()]*[)\]]?|\((\d+)[ -]\w+ (?:increase|increment)s?\)",
    re.IGNORECASE,
)
_AGAINST = re.compile(
    r"[,(\[]? ?\b(?:ref(?:erence)?\.?[ :=]+|(?:vs\.?|versus|compared (?:to|"
    r"with)) )([^()\[\]]+)[)\]]?",
    re.IGNORECASE,
)


def coefficients(
    found: Found, index: int, like: Summary, rows: Rows, notes: Notes
) -> list[tuple[Line, Summary]]:
    """One column's summaries. A joint model is used only if every one of its terms is matched."""
    request, column = rows.request, found.columns[index]
    numbers = [n for n in found.numbers if n.column == index and n.statistic == "coefficient"]
    unread = [q.line for q in found.questions if q.column == index and q.line]
    if not numbers:
        return []
    if (estimate := column.part("estimate")) and estimate.standardised:
        request.ask(
            f"Column {column.heading!r} is standardised by the study's own SDs, which we do not "
            "know.",
            "groups",
            None,
            column.heading,
        )
        return []
    outcome = request.given["outcome"] or _stated_outcome(notes, request)
    if outcome is None:
        request.ask(
            "What is the outcome of this regression table? Without one, give its rows to "
            "read_summaries.",
            "outcome",
            choose("a column"),
        )
        return []
    terms = {
        line: _term(line, found, index, rows) for line in [*(n.line for n in numbers), *unread]
    }
    kind = _kind(found, index, request, notes)
    formula = kind if "~" in kind else ""
    lacking = [line for line, term in terms.items() if term is None]
    twice = [term for term, count in Counter(terms.values()).items() if term and count > 1]
    others = _adjusted_for(notes, rows, terms) if kind == "adjusted" else []
    if twice or (kind == "adjusted" and (lacking or None in others)):
        _ask_of_model(found, index, request, lacking, twice, notes)
        return []
    errors = {n.line: n.value for n in found.numbers if n.column == index and n.statistic == "se"}
    summaries = []
    for number in numbers:
        term = terms[number.line]
        if (
            term is None
            or rows.skipped(number.line)
            or (term == "Intercept" and kind == "unadjusted")
        ):
            continue
        own = [
            t
            for line, t in terms.items()
            if t
            and (
                kind != "unadjusted"
                or _variable(t) == _variable(term)
                or (line.parent and line.parent is number.line.parent and not line.loose)
            )
        ]
        slopes = [t for t in [*own, *filter(None, others)] if t != "Intercept"]
        model = formula or f"{outcome} ~ {' + '.join(slopes) or 1}"
        summaries.append(
            (
                number.line,
                _summary(
                    number,
                    like._replace(variable=term, model=model),
                    column.scale,
                    errors.get(number.line),
                ),
            )
        )
    return summaries


def _summary(number: Number, like: Summary, scale: str, se: float | None) -> Summary:
    like = like._replace(
        subgroup_n=number.n if number.n and number.n < like.n and not like.subgroup else None
    )
    if number.ends is None or (se and number.ends[2] is None):
        return like._replace(
            statistic="coefficient", value=number.value, decimals=number.decimals, se=se
        )
    (value, decimals), lower, upper = number.ends
    return like._replace(
        statistic=scale,
        value=value,
        decimals=decimals,
        lower=lower and min(lower, value),
        upper=upper and max(upper, value),
    )


def _variable(term: str) -> str:
    atom = parse_atom(term)
    return atom.variable if atom else term


def _stated_outcome(notes: Notes, request: Request) -> str | None:
    stated = re.search(r"Dependent(?: variable)?: (\S+)", notes.text)
    if stated is None:
        return None
    column = request.columns.column(stated[1]) if request.columns else stated[1]
    return column and format_name(column)


def _kind(found: Found, index: int, request: Request, notes: Notes) -> str:
    """ "adjusted", "unadjusted" or a formula. A table of one model is joint unless it says not."""
    given, column = request.given["model"], found.columns[index]
    if isinstance(given, Mapping):
        given = Lookup("model", given).get(column.heading, column.name, default=None)
    if given:
        return str(given)
    heading = " ".join(text for part in column.parts for text in part.texts)
    others = " ".join(c.heading for c in found.columns if c is not column and c.scale)
    for text, contrast in ((heading, False), (others, True), (notes.caption, False)):
        alone, together = bool(_ALONE.search(text)), bool(_TOGETHER.search(text))
        if alone != together and not (contrast and alone):
            return "unadjusted" if alone or contrast else "adjusted"
    return "adjusted"


def _adjusted_for(notes: Notes, rows: Rows, terms: dict[Line, str | None]) -> list[str | None]:
    """Terms that a footnote names and the table does not. None for one that we cannot match."""
    listed = re.search(r"(?:adjust|controll?)(?:ed|ing) for:? ([^.;]*)", notes.text, re.IGNORECASE)
    if listed is None or re.search(
        r"\b(all|other|each other|variables|covariates|factors)\b", listed[1]
    ):
        return []
    shown = {
        normal(text)
        for line in terms
        for each in (line, line.parent)
        if each
        for text in spellings(each.printed)
    }
    used, extra = {_variable(term) for term in terms.values() if term}, list[str | None]()
    for name in filter(None, map(str.strip, re.split(r",|\band\b", listed[1]))):
        column = rows.columns.column(name) if rows.columns else None
        if (
            normal(name) == "sex"
            and rows.columns
            and column is None
            and (condition := rows.columns.sex("male"))
        ):
            column = parse_condition(condition)[0].variable
        if normal(name) not in shown and column not in used:
            extra.append(column and format_name(column))
    return extra


def _ask_of_model(
    found: Found, index: int, request: Request, lacking: list[Line], twice: list[str], notes: Notes
) -> None:
    heading = found.columns[index].heading
    if twice:
        text = (
            f"Column {heading!r} has several models, one below another: {twice[0]} comes "
            f"twice. Paste one of them alone."
        )
        request.ask(text, "groups", None, heading)
    for line in lacking if not twice else ():
        text = (
            f"Row {line.shown!r} is a term of the model in column {heading!r}, so the model "
            f"cannot be used without it. Which column or condition is it?"
        )
        request.ask(text, "variables", choose("a column", "a condition"), line.shown)
    if not twice and not lacking:
        request.ask(
            f"The notes say that column {heading!r} is adjusted for variables that we cannot "
            "match. Give its whole model.",
            "model",
            choose("a formula"),
            heading,
        )


def _term(line: Line, found: Found, index: int, rows: Rows) -> str | None:
    """As a study's model writes it: `age`, `I(age/10)` or `I(race == 'Black')`."""
    own, inherited = rows.request.entries(line)
    columns, label = rows.columns, line.label
    if label.casefold() in INTERCEPTS:
        return "Intercept"
    if own is None or (own is ... and inherited is None):
        return None
    per, against = _PER.search(label), _AGAINST.search(label)
    name = _AGAINST.sub("", _PER.sub("", label)).strip(" ,:") or (
        line.parent.label if line.parent else ""
    )
    if (
        per
        and (per[3] or "").casefold() in ("sd", "standard", "iqr", "quartile", "log", "doubling")
    ) or re.search(r"(?i)per (1[ -])?(sd|standard)", label):
        return own if isinstance(own, str) and "(" in own else None
    step = (
        10.0
        if per and per[2]
        else float((per[1] or per[4] or "1").replace(",", "").rstrip("."))
        if per and re.fullmatch(r"\d[\d,]*\.?\d*", per[1] or per[4] or "1")
        else 1.0
    )
    if isinstance(own, str):
        if is_condition(own) and not own.startswith("I("):
            return _indicator(own)
        if (
            "(" in own
            or ":" in own
            or columns is None
            or own not in columns.data
            or columns.is_numeric(own)
        ):
            return _rescaled(own, step) if "(" not in own and ":" not in own else own
        return _indicator(columns.level(own, name) or columns.positive(own, name))
    heading = _AGAINST.sub("", line.parent.label).strip(" ,:") if line.parent else ""
    levels = [child for child in line.parent.children if child.name] if line.parent else []
    # Under a true heading one level has no estimate; otherwise the heading is only a section.
    has_reference = line.parent and (
        _AGAINST.search(line.parent.label)
        or any(index not in c.cells or (c, index) in found.references for c in levels)
    )
    if columns is None:
        return (
            _indicator(rows.counted(line))
            if line.parent and (has_reference or inherited is not ...)
            else _rescaled(spellings(name)[-1], step)
            if spellings(name)
            else None
        )
    if (
        line.parent
        and (column := inherited if isinstance(inherited, str) else columns.column(heading))
        and not per
    ):
        siblings = [_AGAINST.sub("", child.name).strip() for child in levels]
        if condition := columns.level(column, name, siblings):
            return _indicator(condition)
        if has_reference:
            return None
    if (
        (column := columns.column(name))
        and columns.is_numeric(column)
        and not columns.is_binary(column)
        and not against
    ):
        return _rescaled(column, step)
    if against and (column := columns.column(name)):  # `Sex (ref: male)` is the other level
        reference, both = (
            columns.level(column, against[1].strip()),
            set(columns.levels(column).values()),
        )
        return (
            _indicator((both - {reference}).pop()) if reference in both and len(both) == 2 else None
        )
    condition = (
        columns.event(name)
        or _r_name(name, rows)
        or (rows.under(heading, name, []) if heading else None)
    )
    return (
        _indicator(condition)
        if condition is None or is_condition(condition)
        else format_name(condition)
    )


def _r_name(name: str, rows: Rows) -> str | None:
    """R glues a level to its variable, as in sexMale, and statsmodels writes sex[T.Male]."""
    assert rows.columns is not None
    name = re.sub(r"^(?:factor|C)\((\w+)\)", r"\1", name)
    for column in (
        c for c in rows.columns.data.columns if isinstance(c, str) and c and name.startswith(c)
    ):
        level = re.sub(r"^\[T\.(.*)\]$", r"\1", name[len(column) :])
        own = rows.columns.levels(column)
        if condition := own.get(level) or (own.get("1") if level.casefold() == "true" else None):
            return condition
    return None


def _indicator(condition: str | None) -> str | None:
    return condition and f"I({format_condition(parse_condition(condition))})"


def _rescaled(column: str, step: float) -> str:
    return (
        format_name(column)
        if np.isclose(step, 1) or not step
        else f"I({format_name(column)}/{format_number(step)})"
    )
