"""The grammar of a study's own regression, such as `y ~ x1 + C(g) + x1:x2`. Never evaluated."""

import re
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

from cmlekit.describe.grammar import (
    Quantile,
    check_length,
    format_condition,
    is_condition,
    parse_condition,
    parse_name,
)
from cmlekit.errors import CMLEError

MAX_FACTORS = 6
INTERCEPTS = ("intercept", "(intercept)", "const", "constant", "_cons", "1")

_NAME = r"`(?:[^`]|``)++`|[^`()+*:~^/\-'\",=|\[\]{}]++"
_FUNCTION = re.compile(rf"(?:np\.)?(log|log1p|sqrt|C|factor)\(({_NAME})\)")
_POWER = re.compile(rf"I\(({_NAME})\s*(?:\*\*|\^)\s*([2-9])\s*\)")
_RESCALED = re.compile(rf"I\(({_NAME})\s*([*/])\s*(\d+\.?\d*|\.\d+)\s*\)")
_BASELINE = re.compile(
    rf"C\(({_NAME}),\s*(?:Treatment|contr\.treatment)\((?:\w+\s*=\s*)?['\"]?([^'\"()]*)['\"]?\)\)"
)
_HELP = (
    "A study's model may hold columns, C(g), C(g, Treatment('level')), log(x), log1p(x), sqrt(x), "
    "I(x**2), I(x/10), I(x >= 50), a:b, a*b, offset(...) and 0. Compute anything else as a column "
    "of the data."
)


class Atom(NamedTuple):
    """function: "", "C", "log", "log1p", "sqrt" or "power", "times" or "if".

    argument: a baseline, an exponent, a factor or a condition.
    """

    variable: str
    function: str = ""
    argument: str = ""


class StudyModel(NamedTuple):
    response: str
    intercept: bool
    terms: tuple[tuple[Atom, ...], ...]
    offsets: tuple[Atom, ...]
    strata: tuple[Atom, ...] = ()

    @property
    def variables(self) -> list[str]:
        return [atom.variable for term in (*self.terms, self.offsets, self.strata) for atom in term]

    @property
    def key(self) -> tuple[object, ...]:
        """The same for two spellings of one model."""
        terms = frozenset(frozenset(term) for term in self.terms)
        return (
            "".join(self.response.split()),
            self.intercept,
            terms,
            frozenset(self.offsets),
            self.strata,
        )


def split_outside_brackets(text: str, separator: str) -> list[str]:
    parts, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character == "`" or (character in "'\"" and depth and parts[-1][-1] in "(= "):
            quote = character
        else:
            depth += (character in "([") - (character in ")]")
            if character == separator and not depth:
                parts.append("")
                continue
        parts[-1] += character
    return [part.strip() for part in parts]


def parse_atom(text: str) -> Atom | None:
    if found := _FUNCTION.fullmatch(text):
        return Atom(parse_name(found[2]), "C" if found[1] == "factor" else found[1])
    if found := _POWER.fullmatch(text):
        return Atom(parse_name(found[1]), "power", found[2])
    if (found := _RESCALED.fullmatch(text)) and float(found[3]):
        factor = float(found[3]) if found[2] == "*" else 1 / float(found[3])
        return Atom(parse_name(found[1]), "times", f"{factor:.15g}")
    if text.startswith("I(") and text.endswith(")") and is_condition(text):
        condition = parse_condition(text[2:-1])
        named = {comparison.variable for comparison in condition}
        fixed = not any(isinstance(comparison.value, Quantile) for comparison in condition)
        return (
            Atom(named.pop(), "if", format_condition(condition))
            if fixed and len(named) == 1
            else None
        )
    if found := _BASELINE.fullmatch(text):
        return Atom(parse_name(found[1]), "C", found[2])
    return Atom(parse_name(text)) if re.fullmatch(_NAME, text) else None


@lru_cache(maxsize=256)
def parse_model(text: str) -> StudyModel:
    check_length(text)
    sides = split_outside_brackets(text, "~")
    if len(sides) != 2 or not all(sides):
        raise CMLEError(f"The model {text!r} must have the form  y ~ x1 + x2.")

    def atom(piece: str) -> Atom:
        parsed = parse_atom(piece)
        if parsed is None:
            raise CMLEError(f"Cannot read {piece!r} in the model {text!r}. {_HELP}")
        return parsed

    intercept, offsets, strata = True, [], list[Atom]()
    terms: dict[frozenset[Atom], tuple[Atom, ...]] = {}
    right = re.sub(r"-\s*1\s*(?=\+|$)", "+ 0", sides[1]).removeprefix("+")
    for piece in split_outside_brackets(right, "+"):
        if piece in ("0", "1"):
            intercept = intercept and piece == "1"
        elif piece.startswith("offset(") and piece.endswith(")"):
            offsets.append(atom(piece[7:-1].strip()))
        elif piece.startswith("strata(") and piece.endswith(")"):
            strata += map(atom, split_outside_brackets(piece[7:-1], ","))
        else:
            crossed = [
                [atom(part) for part in split_outside_brackets(group, ":")]
                for group in split_outside_brackets(piece, "*")
            ]
            if sum(map(len, crossed)) > MAX_FACTORS:
                raise CMLEError(
                    f"{piece!r} crosses more than {MAX_FACTORS} variables. List the terms instead."
                )
            for size in range(1, len(crossed) + 1):
                for groups in combinations(crossed, size):
                    term = tuple(dict.fromkeys(each for group in groups for each in group))
                    terms.setdefault(frozenset(term), term)
    return StudyModel(sides[0], intercept, tuple(terms.values()), tuple(offsets), tuple(strata))
