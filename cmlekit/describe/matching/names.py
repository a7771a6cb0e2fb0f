"""Labels to columns, and levels to conditions. Only what is safe is matched."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cmlekit.describe.columns import value_labels
from cmlekit.describe.grammar import format_name
from cmlekit.describe.observed import Observations
from cmlekit.describe.printed import words
from cmlekit.errors import CMLEError, suggest
from cmlekit.read.numbers import format_number, parse_number
from cmlekit.read.pages.cells import plain

# Each line holds names for one thing.
_SAME = """
    sex | gender
    bmi | body mass index
    sbp | systolic blood pressure | systolic bp | sys bp | systolic | bp systolic
    dbp | diastolic blood pressure | diastolic bp | dia bp | diastolic | bp diastolic
    weight | body weight | wt
    height | body height | ht
    male | man | men | m | boy
    female | woman | women | f | girl
    diabetes | diabetic | diabetes mellitus | dm
    hypertension | hypertensive | htn
    smoker | smoking | smoke | smoking status
    education | educ | edu | education level | educational level
    cholesterol | chol | total cholesterol
    death | died | dead | deceased | mortality
    yes | y | true | present
    no | n | false | absent
"""
SAME = {
    name.strip(): line.split("|")[0].strip()
    for line in _SAME.splitlines()
    for name in line.split("|")
}
_UNITS = r"years?|yrs?|y|kg|cm|mm ?hg|months?|days?|group|category"
_NUMBER = r"(\d[\d,]*(?:\.\d+)?)"
_NEGATED = re.compile(r"(?:no|non|not|without|never)[ -]+(.+)|(.+?)[ -](?:free|absent|negative)")
_UNTREATED = re.compile(r"(placebo|controls?|usual care|standard care|sham|untreated)( \w+)?")
_TREATED = re.compile(r"treat(ed|ment)?|trt|tx|rx|active|intervention|exposed|case")
_ALIVE = re.compile(r"alive|surviv(or|ed|al|ing)|living")


class Lookup:
    """The user's dict by label, forgiving case, spaces and footnote marks."""

    def __init__(self, argument: str, given: Mapping[Any, Any] | None) -> None:
        if not isinstance(given, Mapping | None):
            raise CMLEError(f"{argument} must be a dict by the table's labels, not {given!r}.")
        self.argument, self.seen = argument, dict[str, None]()
        self.entries = {
            self._key(str(label)): (label, value) for label, value in (given or {}).items()
        }
        self.unused = dict(self.entries)

    @staticmethod
    def _key(label: str) -> str:
        return "".join(plain(label).casefold().split())

    def get(self, *labels: str, default: Any = ...) -> Any:
        """The entry of the first label that has one."""
        self.seen |= dict.fromkeys(filter(None, labels))
        found = [key for key in map(self._key, labels) if key in self.entries]
        for key in found:
            self.unused.pop(key, None)
        return self.entries[found[0]][1] if found else default

    def require_all_used(self) -> None:
        for label, _ in self.unused.values():
            raise CMLEError(
                f"{self.argument} names {label!r}, which is not in the table. "
                f"{suggest(str(label), self.seen)}"
            )


def spellings(label: str) -> list[str]:
    """As printed; without `mean (SD)`; without units too; and without a footnote's digit."""
    name = words.split_hints(words.split_size(label)[0])[0]
    bare = re.split(r" ?[,(\[]|(?<=\w)[-—](?=[a-z%])", name)[0]
    return list(dict.fromkeys(filter(None, (plain(label), name, bare, bare.rstrip("⁰¹²³⁴⁵⁶⁷⁸⁹")))))


def normal(text: object) -> str:
    """Lower case, singular, with one spelling for each thing."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", plain(str(text)))
    parts = re.findall(r"[^\W_]+|[<>≤≥+]", spaced.casefold())
    joined = " ".join(parts)
    if joined not in SAME:
        joined = " ".join(
            p[:-1] if len(p) > 3 and p[-1] == "s" and p[-2] not in "sui" and p not in SAME else p
            for p in parts
        )
    return SAME.get(joined, joined)


def band(
    column: str, level: str, following: Iterable[str] = (), *, whole: bool = False
) -> str | None:
    """`≥ 65` or `40–59` as a condition. A range runs up to the start of the next, if it has one."""
    text = re.sub(
        r"(?<=\d) ?(?:%|[a-zµμ/]+\b(?<! to)(?<!\dto)(?<! or)(?<! and))(?:/\w+\d?)?|[$€£]",
        "",
        plain(level).casefold(),
    )
    text = re.sub(rf"\((?:{_UNITS})\)|\bold\b", "", text).strip()
    for pattern, sign in (
        ("under|below|less than|younger than", "<"),
        ("over|above|more than|older than|greater than", ">"),
    ):
        text = re.sub(rf"^(?:{pattern}) ?", sign, text)
    text = re.sub(
        rf"^{_NUMBER} ?(?:\+|(?:or|and) (?:more|over|older|above|higher))$", r">=\1", text
    )
    text = re.sub(rf"^{_NUMBER} (?:or|and) (?:less|under|younger|below|fewer)$", r"<=\1", text)
    name, text = (
        format_name(column),
        text.replace("≤", "<=").replace("≥", ">=").replace("⩾", ">=").replace("⩽", "<="),
    )
    if found := re.fullmatch(rf"([<>]=?) ?{_NUMBER}", text):
        return f"{name} {found[1]} {found[2].replace(',', '')}"
    found = re.fullmatch(rf"(>=?)? ?{_NUMBER} ?(?:-|to|~) ?(<=?)? ?{_NUMBER}", text)
    if found is None:
        return None
    low, high = (found[k].replace(",", "") for k in (2, 4))
    step, upper = 10.0 ** -len(high.partition(".")[2]), f"{found[3] or '<='} {high}"
    starts = [
        re.match(rf"(>=?|≥|over )? ?[$€£]?{_NUMBER}", plain(other).casefold())
        for other in following
        if other != level
    ]
    after = {(float(s[2].replace(",", "")), s[1] in (">", "over ")) for s in starts if s}
    if not found[3] and (float(high), False) in after:  # 40–50, 50–60: the cut goes to the upper
        upper = f"< {high}"
    elif (
        not found[3]
        and not whole
        and any(abs(start - float(high) - step) < 1e-9 and not strict for start, strict in after)
    ):
        upper = f"< {format_number(round(float(high) + step, 9))}"
    closed = found[1] != ">" and not any(
        re.match(rf"(<=|≤) ?{re.escape(low)}\b", plain(other)) for other in following
    )
    return f"{low} {'<=' if closed else '<'} {name} {upper}"


def equals(column: str, level: str) -> str:
    """Without data to look at: `race == 'Black'`."""
    level = plain(level)
    if parse_number(level) is None and level not in ("True", "False"):
        level = "'" + level.replace("'", "''") + "'"
    return f"{format_name(column)} == {level}"


class Columns:
    """The user's data, as names to match against."""

    def __init__(self, data: pd.DataFrame) -> None:
        self.data, self.rows = data, Observations(data)
        self._named: dict[str, list[str]] = {}
        described = data.attrs.get("labels", {})
        for name in (each for each in data.columns if isinstance(each, str)):
            forms = [
                name,
                re.sub(rf"[_. ](?:{_UNITS})$", "", name, flags=re.IGNORECASE),
                *spellings(described.get(name) or ""),
            ]
            for form in dict.fromkeys(normal(each).replace(" ", "") for each in forms):
                self._named.setdefault(form, []).append(name)

    def column(self, label: str) -> str | None:
        """The one column that the label names, with or without its units."""
        if plain(label) in self.data.columns:
            return plain(label)
        name = words.split_hints(words.split_size(label)[0])[0]
        units = re.fullmatch(r"(.*?) ?(?:[,(\[—-]| in ).*", name)
        forms = [name]
        if units and _is_only_units(name[len(units[1]) :]):
            forms += [units[1], *re.findall(r"\(([A-Z]\w{1,5})\)", name)]
        for form in forms:
            if len(found := self._named.get(normal(form).replace(" ", ""), [])) == 1:
                return found[0]
        return None

    def levels(self, column: str) -> dict[str, str]:
        """Each level's name, and the condition that picks it. Empty for a measurement."""
        names = self.rows.levels(column)
        if names is not None:
            return {
                str(name): f"{format_name(column)} == '{str(name).replace(chr(39), chr(39) * 2)}'"
                for name in list(names)[:200]
            }
        values = np.unique(self.rows.known(column))
        found = (
            {format_number(v): f"{format_name(column)} == {format_number(v)}" for v in values[:30]}
            if len(values) <= 30
            else {}
        )
        labelled = value_labels(self.data, column).items()
        return found | {
            label: f"{format_name(column)} == {format_number(code)}" for code, label in labelled
        }

    def is_numeric(self, column: str) -> bool:
        return self.rows.levels(column) is None

    def is_binary(self, column: str) -> bool:
        return self.is_numeric(column) and bool(np.isin(self.rows.known(column), (0, 1)).all())

    def level(self, column: str, level: str, siblings: Iterable[str] = ()) -> str | None:
        siblings, own = list(siblings), self.levels(column)
        for form in (level, *spellings(level)):
            for key in (str, normal):
                found = {c for name, c in own.items() if key(name) == key(plain(form))}
                if len(found) == 1:
                    return found.pop()
        wanted = normal(spellings(level)[-1] if spellings(level) else level)
        coded = {
            c for name, c in own.items() if normal(re.sub(r"^\d+ ?[_.:=)] ?", "", name)) == wanted
        }
        initial = {
            c
            for name, c in own.items()
            if len(name) == 1
            and name.isalpha()
            and name.casefold() == wanted[:1]
            and sum(normal(s)[:1] == wanted[:1] for s in siblings) == 1
            and len(siblings) == len(own)
        }
        if len(found := coded or initial) == 1:
            return found.pop()
        if self.is_binary(column) or {normal(name) for name in own} == {"yes", "no"}:
            side = _polarity(column, wanted, [normal(other) for other in siblings])
            yes_no = {normal(name): condition for name, condition in own.items()}
            return (
                None
                if side is None
                else yes_no.get("yes" if side else "no", f"{format_name(column)} == {int(side)}")
            )
        if not self.is_numeric(column):
            return None
        values = self.rows.known(column)
        if parse_number(plain(level)) is not None and own:
            return equals(column, level)
        return band(column, level, siblings, whole=bool((values == np.round(values)).all()))

    def event(self, label: str) -> str | None:
        """What a row of counts with no heading counts: `Smoker`, `Female`, `Age ≥ 65`."""
        if (column := self.column(label)) is not None:
            return self.positive(column, label)
        name = words.split_hints(words.split_size(label)[0])[0]
        pair = re.fullmatch(r"(.+?) ?(?:[(\[,:=]|(?=[<>≤≥])|(?<= )(?=\d)) ?(.+?)[)\]]?", name)
        if pair and (column := self.column(pair[1])) is not None:
            return self.level(column, re.sub(r"^% ?", "", pair[2]))
        sex = normal(re.sub(r"(?i)\b(sex|gender)\b", "", f"{pair[1]} {pair[2]}" if pair else name))
        if sex in ("male", "female"):
            return self.sex(sex)
        return None

    def sex(self, level: str) -> str | None:
        for name in (level, "sex", "female" if level == "male" else "male"):
            if (column := self.column(name)) and (condition := self.level(column, level)):
                return condition
        return None

    def positive(self, column: str, label: str) -> str | None:
        """The level that a row named after its whole variable counts."""
        if self.is_binary(column):
            return None if normal(column) == "sex" else column
        return (
            self.level(column, "yes") or self.level(column, label)
            if not self.is_numeric(column)
            else None
        )


def _is_only_units(text: str) -> bool:
    """What follows a name changes nothing if it is a unit or an acronym, as `(kg/m2)` is."""
    rest = re.sub(
        rf"\b(?:in|{_UNITS}|[mµμnpdk]?(?:g|mol|l|u|m|eq)[\d²³]?|iu|bpm|beats|min|hours?|weeks?|usd|points|score)\b",
        "",
        text,
        flags=re.IGNORECASE,
    )
    return not re.search(
        r"[^\W\d]{2}|[<>≤≥]",
        re.sub(r"\([A-Z]\w{1,5}\)", "", rest)
        if not re.search(r"(?i)\((fe)?male|\((wo)?men|\(no\)", rest)
        else rest,
    )


def _polarity(column: str, level: str, siblings: list[str]) -> bool | None:
    """Whether a level is the 1 of a 0/1 column, by its words. None if they do not say."""
    name = normal(column)

    def own(text: str) -> bool | None:
        text = normal(re.sub(r"\b(group|arm|patient|participant|with|sex|gender)\b", "", text))
        if text in ("yes", "no"):
            return text == "yes"
        if text == name:
            return True
        if negated := _NEGATED.fullmatch(text):
            inner = own(negated[1] or negated[2])
            return None if inner is None else not inner
        if {text, name} == {"male", "female"} or (name == "death" and _ALIVE.fullmatch(text)):
            return False
        if _ALIVE.fullmatch(name) and (text == "death" or _ALIVE.fullmatch(text)):
            return text != "death"
        if _TREATED.fullmatch(name) and (_UNTREATED.fullmatch(text) or _TREATED.fullmatch(text)):
            return not _UNTREATED.fullmatch(text)
        return None

    others = [own(other) for other in siblings if other != level]
    if own(level) is None and len(others) == 1 and others[0] is not None:
        return not others[0]
    if own(level) is None and {level, *siblings} == {"case", "control"}:
        return level == "case"
    return own(level)
