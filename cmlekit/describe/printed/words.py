"""What a row's label, a column's header or a footnote says about the numbers."""

import re
from functools import lru_cache

from cmlekit.read.pages.cells import SYMBOLS, plain
from cmlekit.read.pages.page import RAISED

Hints = frozenset[str]

_WORDS = {
    "geometric": r"geometric(?: means?)?",
    "mean": r"means?(?! (?:arterial|blood|corpuscular|platelet|pulmonary|airway|gradient|diff))"
    r"|average|(?-i:M)(?= ?[(±] ?S\.?[DE]|$)|x̄",
    "median": r"medians?|mdn|med(?= ?[(\[])",
    "sd": r"s\.? ?d\.?s?|std\.?(?: ?dev\.?)?(?!\.? ?err)|st\.? ?dev\.?|standard deviations?",
    "se": (
        r"(?:robust )?(?:s\.? ?e\.?m?\.?|std\.? ?err(?:or|\.)?|"
        r"standard errors?(?: of the means?)?)"
    ),
    "quartiles": (
        r"iqrs?|iq range|inter[- ]?quartiles?(?: ranges?| intervals?)?|q1 ?(?:[,;/-]|to) ?q3"
        r"|p25 ?[,;/-] ?p75|(?<=[(\[])quartiles|(?:25|1)(?:th|st|%|)[^()\d]{1,16}(?:75(?:th|"
        r"%|)|3rd)(?: (?:per)?centiles?| quartiles?)?"
    ),
    "range": r"ranges?(?! of)|min(?:imum|\.)? ?(?:[,;/-]|to|and) ?max(?:imum|\.)?",
    "ci": (
        r"(?:9\d ?% ?)?(?:c\.? ?i\.?s?|cr?[il]|(?:confidence|credible) (?:intervals?|"
        r"limits?))(?: ?[(\[]? ?9\d ?%[)\]]?)?"
    ),
    "count": r"n ?/ ?n|n|nos?\.|no(?= ?[(\[] ?%)|numbers?|counts?|frequenc(?:y|ies)|freq\.?|obs",
    "percent": r"%|per ?cent(?:ages?)?|proportions?",
}
_HINTS = re.compile(
    rf"(?<![^\W\d])(?:{'|'.join(f'(?P<{k}>{v})' for k, v in _WORDS.items())})(?!\w)", re.IGNORECASE
)
_FILLER = " ,;:()[]±+/—-."
_JOINS = re.compile(r"(?:\b(?:or|and)\b|[ ,;:()\[\]±+/—.-])*", re.IGNORECASE)
_SIZE = re.compile(
    r"[(\[]? ?(?<![^\W\d])(?:total )?(?:n|no\.?) ?[=:] ?(\d(?:\d|[,.'](?=\d)|"
    r" (?=\d{3}(?!\d)))*+)(?P<more> ?[/;,] ?\d)?"
    r"(?:[^()\[\]]*+[)\]]|(?: ?\([\d. ]+%\)))?",
    re.IGNORECASE,
)

_PEOPLE = (
    "(patients|participants|subjects|people|respondents|observations|cases|children|"
    "individuals|infants)"
)
_SAMPLE = f"((study )?(sample|cohort|population|group)|{_PEOPLE})"
EVERYONE = re.compile(
    rf"(overall|all|total|everyone|combined|\[all\])( {_SAMPLE})?|(full|whole|entire) {_SAMPLE}"
)
PVALUE = re.compile(
    r"(.*[ (,/])?(p|p[ .-]*val(ue)?s?|p\.overall|sig\.?|significance)[a-h\d]?([ (,].*)?|"
    r"pr ?\(>.*|p>\|.*"
)
TEST = re.compile(
    r"(.*[ /])?(test|statistics?|smd|t|z|f|df|wald|χ ?2?|x2|chi[ -]?square\w*|r ?2|sr ?2|"
    r"vif|tolerance"
    r"|effect size|d|evaluation|comparison|diff\w*\.?|[tzf][ -](value|score|"
    r"ratio)s?)[a-h\d]?([ (,/].*)?"
)
MISSING = re.compile(
    r"\(?((data|number|n|no\.) )?(missing|unknown|nan|<na>|n/a|na|n-miss|no data|unavailable"
    r"|not (known|reported|recorded|available|stated))( (data|values?|information))?"
    r"( ?(/|or) ?(missing|unknown|not \w+))?\)?"
)
SIZE_ROW = re.compile(
    rf"(total )?(n|no\.?|number|count|n/n)( of)?( {_PEOPLE})?( (randomi[sz]ed|enrolled|"
    rf"included|analy[sz]ed))?"
    rf"|sample size|(total |all )?{_PEOPLE}( (randomi[sz]ed|enrolled))?|"
    rf"totals?( (randomi[sz]ed|enrolled|included|analy[sz]ed))?|overall|"
)
# A label with one of these, and no comparison, names a measurement and not a kind of person.
_MEASURED = re.compile(
    r"\b(age|bmi|weight|height|score|duration|index|years?|yrs?|months?|weeks?|days?|"
    r"hours?|min|kg|cm|mm ?hg)\b"
    r"|(?<![a-z])[mµμnpkd]?(g|mol|i?u|l|eq) ?/ ?\w+",
    re.IGNORECASE,
)


@lru_cache(maxsize=4096)
def split_hints(label: str) -> tuple[str, Hints]:
    """`Age, mean (SD)` is the name `Age` with the hints mean and sd.

    A word counts at the end, or alone in brackets, so `Number of children` stays whole. A mean or
    a median counts anywhere.
    """
    name, hints = re.sub(r"(?<=[%)\]])[a-h](, ?[a-h])*$", "", plain(label)), set()
    for found in reversed(list(_HINTS.finditer(name))):
        before, after, hint = name[: found.start()], name[found.end() :], str(found.lastgroup)
        opens = (not before or before.rstrip()[-1:] in "([,;±:/-") and re.match(
            r" ?[)\](\[,;%]", after
        )
        apart = bool(opens) or before.rstrip().endswith("±")
        glued = hint in ("count", "percent") and re.search(
            r"[\d<>≤≥=] ?$" + r"|cell |platelet |cd4 |blood " * (hint == "count"),
            before,
            re.IGNORECASE,
        )
        glued = glued or (found[0] == "M" and re.search(r"(?i)sex|gender|\bF\b", before))
        if not glued and (
            _JOINS.fullmatch(after) or apart or hint in ("mean", "median", "geometric")
        ):
            name = f"{before} {after}"
            hints.add(hint)
    if hints:
        for _ in range(2):
            name = re.sub(r"[(\[][ ,;:±+/-]*(?:or|and)?[ ,;]*[)\]]", " ", name)
        name = re.sub(
            r"(?:\b(?:or|and)\b|[ ,;:(\[±+/—-])+$|^[ ,;:±)\]]+",
            "",
            re.sub(r"[ ,;]+(?=[)\]])", "", name),
        )
        name = " ".join(name.split()) + ")" * (name.count("(") > name.count(")"))
    return name if name.strip(_FILLER) else "", frozenset(hints)


def hints_anywhere(text: str) -> Hints:
    """In a sentence. A glossary's `SD, standard deviation` counts too."""
    return frozenset(str(found.lastgroup) for found in _HINTS.finditer(split_size(text)[0]))


@lru_cache(maxsize=4096)
def split_size(text: str) -> tuple[str, float | None]:
    text = re.sub(r"^[nN] ?\((\d[\d,]+)\)$", r"n (n = \1)", plain(text))
    found = _SIZE.search(text)
    if found is None:
        return text, None
    name = f"{text[: found.start()]} {text[found.end() :]}".strip(" ,;")
    name += ")" * (name.count("(") > name.count(")"))
    weighted = re.fullmatch(r"\d+\.\d\d?", found[1])
    size = float(found[1] if weighted else re.sub(r"\D", "", found[1])[:15])
    return " ".join(name.split()), None if found["more"] or not size else size


def is_measurement(label: str) -> bool:
    return bool(_MEASURED.search(label)) and not re.search(
        r"[<>≤≥]|\d ?(-|to) ?\d|\d\+|\b(over|under|than)\b", label
    )


def marks_in(text: str) -> set[str]:
    """Footnote marks: raised, or symbols, or a small letter that stands apart at the end."""
    marks = {mark for found in RAISED.findall(text) for mark in re.split(r"[, ]+", found)}
    text = RAISED.sub("", text)
    marks |= {found[0] for found in re.finditer(rf"([{SYMBOLS}])\1*", text.replace(" & ", " "))}
    return marks | set(re.findall(r"(?<=[ )\]\dA-Z%])([a-h])$", text.strip()))
