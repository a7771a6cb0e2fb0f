"""The small grammar of subgroups and statistics. Text is parsed here and never evaluated."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from cmlekit.errors import CMLEError, suggest
from cmlekit.read.numbers import format_number, parse_number, tidy

MAX_EXPRESSION = 1000

RATIOS = ("odds ratio", "rate ratio", "hazard ratio")
STATISTICS = ("mean", "proportion", "sd", "variance", "median", "coefficient", *RATIOS, "survival")
FLIPPED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_SPELLINGS = {"=": "==", "≤": "<=", "≦": "<=", "≥": ">=", "≧": ">=", "≠": "!=", "<>": "!="}
_RESERVED = "<>=!≤≥≦≧≠&|`'\"“”‘’"
_TOKEN = re.compile(
    rf"""\s*+(?:
        (?P<join>&&?)
      | (?P<operator><=|>=|==|!=|<>|[<>=≤≥≦≧≠])
      | (?P<name>`(?:[^`]|``)++`)
      | (?P<text>'(?:[^']|'')*+'|"(?:[^"]|"")*+"|[“‘][^”’]*+[”’])
      | (?P<bare>[^{_RESERVED}]++)
    )""",
    re.VERBOSE,
)
_QUANTILE = re.compile(r"q ?\(([^()]*)\)", re.IGNORECASE)
_EXAMPLE = "Write comparisons joined by &, such as  age >= 65 & sex == 'F'."


class Quantile(NamedTuple):
    """The study's own p-quantile of the variable that it is compared with."""

    p: float

    def __str__(self) -> str:
        return f"q({format_number(self.p)})"


class Comparison(NamedTuple):
    variable: str
    operator: str
    value: float | str | Quantile


Condition = tuple[Comparison, ...]


def check_length(text: str) -> None:
    if len(text) > MAX_EXPRESSION:
        raise CMLEError(
            f"{text[:40]!r}... has {len(text)} characters and the limit is {MAX_EXPRESSION}. "
            "Compute it as a column of the data instead."
        )


def parse_quantile(text: str) -> Quantile | None:
    found = _QUANTILE.fullmatch(tidy(text))
    if not found:
        return Quantile(0.5) if text.strip().casefold() == "median" else None
    p = parse_number(found[1].replace(",", "."))
    if p is None or not 0 < p < 1:
        raise CMLEError(f"{text.strip()!r} needs a probability between 0 and 1, as in q(0.25).")
    return Quantile(p)


@lru_cache(maxsize=256)
def parse_statistic(text: str) -> str:
    """The statistic in its standard spelling."""
    check_length(text)
    name = tidy(text).casefold().replace("_", " ")
    if name in STATISTICS:
        return name
    quantile = parse_quantile(name)
    if quantile is None:
        raise CMLEError(f"{text!r} is not a statistic. {suggest(name, [*STATISTICS, 'q(0.25)'])}")
    return "median" if quantile.p == 0.5 else str(quantile)


def is_condition(text: str) -> bool:
    return bool(re.search("[<>=≤≥≦≧≠]", re.sub("`[^`]*`", "", text)))


def parse_name(text: str) -> str:
    text = text.strip()
    return text[1:-1].replace("``", "`") if re.fullmatch(r"`(?:[^`]|``)++`", text) else text


@lru_cache(maxsize=4096)
def parse_condition(text: str) -> Condition:
    """`a < x <= b & g == 'F'` as comparisons, each with its variable on the left."""
    check_length(text)
    text = text.strip()
    clauses: list[list[tuple[str, str]]] = [[]]
    position = 0
    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None or token.lastgroup is None:
            raise CMLEError(f"Cannot read {text!r} at {text[position:][:20]!r}. {_EXAMPLE}")
        position = token.end()
        if token.lastgroup == "join":
            clauses.append([])
        else:
            clauses[-1].append((token.lastgroup, token[token.lastgroup].strip()))
    if not text:
        return ()
    return tuple(dict.fromkeys(c for clause in _unwrapped(clauses) for c in _clause(clause, text)))


def _unwrapped(clauses: list[list[tuple[str, str]]]) -> list[list[tuple[str, str]]]:
    """Without the parentheses of `(a > 1) & (b < 2)`, which pandas has taught people to write."""
    for clause in clauses:
        if len(clause) < 3 or clause[0][0] != "bare" or clause[-1][0] != "bare":
            continue
        first, last = clause[0][1], clause[-1][1]
        if first.startswith("(") and last.endswith(")") and last.count(")") > last.count("("):
            clause[0], clause[-1] = ("bare", first[1:].strip()), ("bare", last[:-1].strip())
            clause[:] = [token for token in clause if token[1]]
    return clauses


def _clause(tokens: list[tuple[str, str]], whole: str) -> list[Comparison]:
    alternates = all((kind == "operator") == (i % 2 == 1) for i, (kind, _) in enumerate(tokens))
    if len(tokens) not in (3, 5) or not alternates:
        raise CMLEError(f"Cannot read {whole!r} as a condition. {_EXAMPLE}")
    operators = [_SPELLINGS.get(text, text) for _, text in tokens[1::2]]
    operands = tokens[::2]
    if len(operands) == 3:
        if {operator[0] for operator in operators} not in ({"<"}, {">"}):
            raise CMLEError(f"Cannot read {whole!r} as a range. {_EXAMPLE}")
        return [
            _comparison(operands[1], FLIPPED[operators[0]], operands[0], whole),
            _comparison(operands[1], operators[1], operands[2], whole),
        ]
    left, right = operands
    if _is_value(left) and not _is_value(right):
        return [_comparison(right, FLIPPED[operators[0]], left, whole)]
    return [_comparison(left, operators[0], right, whole)]


def _is_value(token: tuple[str, str]) -> bool:
    kind, text = token
    if kind != "bare":
        return kind == "text"
    return parse_number(text.replace(",", ".")) is not None or parse_quantile(text) is not None


def _comparison(
    name: tuple[str, str], operator: str, operand: tuple[str, str], whole: str
) -> Comparison:
    kind, text = operand
    if _is_value(name) or kind == "name":
        raise CMLEError(f"{whole!r} must compare one column with a value. {_EXAMPLE}")
    variable, equality = parse_name(name[1]), operator in ("==", "!=")
    if kind == "text":
        return Comparison(variable, operator, text[1:-1].replace(text[0] * 2, text[0]))
    quantile = parse_quantile(text)
    if quantile is not None:
        if equality:
            raise CMLEError(f"{whole!r}: compare a quantile with <, <=, > or >=.")
        return Comparison(variable, operator, quantile)
    point, comma = parse_number(text, "."), parse_number(text, ",")
    if "," in text and point is not None and comma is not None:
        raise CMLEError(f"{text!r} in {whole!r} is ambiguous. Write {point:g} or {comma:g}.")
    number = {"true": 1.0, "false": 0.0}.get(text.casefold(), comma if point is None else point)
    if number is not None and not math.isnan(number):
        return Comparison(variable, operator, number)
    if not equality or not re.fullmatch(r"[^\W\d][\w -]*", text):
        raise CMLEError(f"{text!r} in {whole!r} is not a number or a quoted level. {_EXAMPLE}")
    return Comparison(variable, operator, text)


def format_name(name: str) -> str:
    plain = name.isidentifier() and name.casefold() not in ("median", "inf", "infinity")
    return name if plain else "`" + name.replace("`", "``") + "`"


def _format_value(value: float | str | Quantile) -> str:
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return str(value) if isinstance(value, Quantile) else format_number(value)


@lru_cache(maxsize=4096)
def format_condition(condition: Condition) -> str:
    parts: list[str] = []
    pending = list(condition)
    while pending:
        variable, operator, value = pending.pop(0)
        name, value_text = format_name(variable), _format_value(value)
        following = pending[0] if pending else None
        if (
            following
            and following.variable == variable
            and operator[0] + following.operator[0] == "><"
        ):
            upper = f"{following.operator} {_format_value(pending.pop(0).value)}"
            parts.append(f"{value_text} {FLIPPED[operator]} {name} {upper}")
        else:
            parts.append(f"{name} {operator} {value_text}")
    return " & ".join(parts)
