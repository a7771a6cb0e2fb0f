"""What a row's label, a column's header or a footnote says about the numbers."""

import re
from collections.abc import Mapping
from typing import Any

from cmlekit.describe.printed.cells import plain
from cmlekit.errors import CMLEError, suggest

_WORDS = {
    "mean": r"means?|average",
    "median": r"medians?",
    "sd": r"s\.? ?d\.?|std\.?(?: ?dev\.?)?(?!\.? ?err)|standard deviations?",
    "se": r"s\.?e\.?m?\.?|std\.? ?err(?:or|\.)?|standard errors?",
    "quartiles": r"iqr|interquartile(?: range)?|q1 ?[,;-] ?q3|p25 ?[,;-] ?p75"
    r"|25(?:th|%)[^()\d]{1,16}75(?:th|%)(?: percentiles?)?",
    "range": r"range|min(?:imum)? ?[,;-] ?max(?:imum)?",
    "ci": r"(?:95 ?% ?|(?<!% )(?<!%))(?:ci|confidence interval)",
    "count": r"n|no\.|number|count",
    "percent": r"%|percent(?:age)?",
}
_HINT = "|".join(f"(?P<{name}>{pattern})" for name, pattern in _WORDS.items())
_HINTS = re.compile(rf"(?<!\w)(?:{_HINT})(?!\w)", re.IGNORECASE)
_FILLER = " ,;:()[]±+/—-"
_SIZE = re.compile(r"[(\[]? ?\bn ?= ?(\d(?:[\d,.']| (?=\d{3}))*+)[^()\[\]]*+[)\]]?", re.IGNORECASE)

_PEOPLE = "(patients|participants|subjects|people|respondents|observations)"
_SAMPLE = f"(sample|cohort|population|{_PEOPLE})"
EVERYONE = re.compile(rf"(overall|all|total|everyone)( {_SAMPLE})?|(full|whole|entire) {_SAMPLE}")
IGNORED = re.compile(
    r"(p|p[ -]?val(ue)?s?|p for .*|test|statistic"
    r"|smd|(std\.?|standardi[sz]ed) ?(mean )?diff\w*\.?)( ?\(.*\))?"
)
MISSING = re.compile(r"missing|unknown|nan|<na>|n/a|not reported")
SIZE_ROW = re.compile(rf"(total )?(n|no\.?|number|count)( of {_PEOPLE})?|sample size")


def split_hints(label: str) -> tuple[str, frozenset[str]]:
    """`Age, mean (SD)` is the name `Age` with the hints mean and sd.

    Only words at the end count, or a leading `Mean`, so `Number of children` stays whole.
    """
    name, hints = plain(label), set()
    for found in reversed(list(_HINTS.finditer(name))):
        if not name[found.end() :].strip(_FILLER):
            name = name[: found.start()].rstrip(" ,;:([±+/—-")
            hints.add(str(found.lastgroup))
    lead = _HINTS.match(name)
    if lead and lead.lastgroup in ("mean", "median") and hints - {"percent", "count"}:
        hints.add(lead.lastgroup)
    return (name + ")" if name.count("(") > name.count(")") else name), frozenset(hints)


def hints_anywhere(text: str) -> frozenset[str]:
    return frozenset(str(found.lastgroup) for found in _HINTS.finditer(plain(text)))


def split_size(header: str) -> tuple[str, float | None]:
    found = _SIZE.search(text := plain(header))
    if found is None:
        return text, None
    name = (text[: found.start()] + text[found.end() :]).strip(" ,;")
    return name, float(re.sub(r"\D", "", found[1]))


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
