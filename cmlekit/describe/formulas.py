"""Formulas and hypotheses, parsed. Only this file and `encoding` know formulaic."""

import ast
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.constraints import LinearConstraints
from numpy.typing import NDArray

from cmlekit.describe.expressions import outside_calls, syntax_tree, with_powers
from cmlekit.describe.grammar import format_name
from cmlekit.describe.study_model import split_outside_brackets
from cmlekit.errors import CMLEError, warn

INTERCEPT = "Intercept"
PLAIN_FUNCTIONS = dict.fromkeys(("I", "offset"), lambda values: values)
_SURV = ("time", "time2", "event")
CONTEXT = {**PLAIN_FUNCTIONS, "pd": pd}
_FUNCTIONS = {*TRANSFORMS, *CONTEXT}


class Term(NamedTuple):
    """`column` is set when the term is just one column. `names` may hold functions too."""

    text: str
    names: tuple[str, ...]
    column: str | None
    parsed: Any

    @property
    def source(self) -> str:
        """As it would be typed in a formula."""
        factors = ((f.expr, f.eval_method.value == "lookup") for f in self.parsed.factors)
        return ":".join(format_name(text) if is_name else text for text, is_name in factors)

    def variables(self, data: pd.DataFrame) -> list[str]:
        bare = {f.expr for f in self.parsed.factors if f.eval_method.value == "lookup"}
        return [n for n in self.names if n in bare or n in data or n not in _FUNCTIONS]


class ModelFormula(NamedTuple):
    response: Term
    terms: tuple[Term, ...]
    offsets: tuple[Term, ...]
    strata: tuple[Term, ...] = ()


def parse_formula(formula: str, data: pd.DataFrame) -> ModelFormula:
    if not isinstance(formula, str):
        raise CMLEError(
            f"The formula must be text such as 'y ~ x', not a {type(formula).__name__}."
        )
    dotted = re.search(r"(?<![\w.)\]`])\.(?![\w.])", formula)
    if squared := re.search(
        r"(?<![\w.])([^\W\d_][\w.]*) ?(?:\^|\*\*) ?(\d)", outside_calls(formula).partition("~")[2]
    ):
        warn(
            f"In a formula {squared[0]} is just {squared[1]}, as in R. For its power write "
            f"I({squared[1]}**{squared[2]})."
        )
    return _parse_formula(formula, tuple(map(str, data.columns)) if dotted else ())


def split_sides(formula: str) -> tuple[str, str]:
    at = outside_calls(formula).find("~")
    return (formula[:at].strip(), formula[at + 1 :]) if at >= 0 else ("", formula)


@lru_cache(maxsize=256)
def _parse_formula(formula: str, columns: tuple[str, ...]) -> ModelFormula:
    left, right = split_sides(formula)
    # On the left, arithmetic is arithmetic, as in R: y/100 is not y.
    computed = re.search(r"[-*/^<>=]", outside_calls(left)) or re.fullmatch(
        r"\(.*[-+*/^<>=].*\)", left
    )
    parsed = _parse(f"I({left}) ~{right}" if computed else formula, columns)
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides) or len(parsed.lhs) != 1:
        raise CMLEError(
            f"{formula!r} must have one outcome, a ~ and the predictors: 'y ~ x1 + x2'."
        )
    terms = [_term(term) for term in parsed.rhs]
    offsets = [term for term in terms if re.search(r"(^|:)offset\(", term.text)]
    if any(len(term.parsed.factors) > 1 for term in offsets):
        raise CMLEError(f"An offset in {formula!r} is part of an interaction. Add it with +.")
    strata = [
        term
        for term in terms
        if re.fullmatch(r"strata\(.*\)", term.text) and len(term.parsed.factors) == 1
    ]
    terms = [term for term in terms if term not in offsets + strata]
    for term in terms:
        if special := re.search(r"(?:^|:)(strata|cluster|frailty|tt)\(", term.text):
            raise CMLEError(
                f"{term.text} is not supported: {special[1]}() cannot be used so. Add strata(g) "
                "with +, and give clusters as cluster='name'."
            )
    if not terms:
        raise CMLEError(f"{formula!r} has no coefficient to estimate. Add a predictor or a 1.")
    return ModelFormula(_term(parsed.lhs[0]), tuple(terms), tuple(offsets), tuple(strata))


def survival_arguments(response: Term) -> list[Term] | None:
    """The two or three arguments of Surv(...), or None for any other response."""
    found = re.fullmatch(r"Surv\((.*)\)", response.text)
    if found is None:
        return None
    arguments = split_outside_brackets(found[1], ",")
    named = [re.fullmatch(r"(\w+) ?=(?!=)(.*)", each) for each in arguments]
    if len(arguments) not in (2, 3) or any(n and n[1] not in _SURV for n in named):
        raise CMLEError(
            f"Write {response.text} as Surv(time, event), or as Surv(entry, time, event) for "
            "delayed entry. Only right censoring is supported."
        )
    pairs = zip(named, arguments, strict=True)
    ordered = sorted(
        ((_SURV.index(n[1]), n[2]) if n else (-1, a) for n, a in pairs), key=lambda p: p[0]
    )
    plain = re.compile(r"\w+|`[^`]*`")
    return [parse_shift(t if plain.fullmatch(t.strip()) else f"I({t})")[0] for _, t in ordered]


def shift_terms(model: ModelFormula, data: pd.DataFrame) -> list[str]:
    """The covariates as the model has them, as C(g) or log(x), and any other by its name."""
    own = [t for t in model.terms if len(t.parsed.factors) == 1 and t.variables(data)]
    covered = {name for term in own for name in term.variables(data)}
    rest = (n for t in (*model.terms, *model.offsets, *model.strata) for n in t.variables(data))
    names = [format_name(name) for name in rest if name not in covered]
    return list(dict.fromkeys([*(term.source for term in own), *names]))


def constant_term() -> Term:
    return _parse_formula("y ~ 1", ()).terms[0]


@lru_cache(maxsize=256)
def parse_shift(shift: str) -> tuple[Term, ...]:
    """The terms of a log density ratio. Its constant is fixed by the others, so it has none."""
    parsed = _parse(shift.strip().removeprefix("~") or "1", ())
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise CMLEError(
            f"The shift {shift!r} must be a sum of terms with no ~, such as 'age + sex'."
        )
    return tuple(_term(term) for term in parsed if str(term) != "1")


def _parse(text: str, columns: tuple[str, ...]) -> Any:
    try:
        return formulaic.Formula.from_spec(
            with_powers(text), context={"__formulaic_variables_available__": columns}
        )
    except Exception as error:  # formulaic lets Python's own errors through
        raise CMLEError(
            f"Cannot read the formula {text[:200]!r}: {str(error).splitlines()[0]} "
            "Put backticks around a name with spaces: `floor area`."
        ) from None


def _term(term: Any) -> Term:
    names: list[str] = []
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            names += _names_in(factor.expr)
    plain = len(term.factors) == 1 and term.factors[0].eval_method.value == "lookup"
    text = ":".join(factor.expr for factor in term.factors)
    return Term(text, tuple(dict.fromkeys(names)), names[0] if plain else None, term)


def _names_in(code: str) -> list[str]:
    """formulaic's own list of variables misses those in splines and splits `a.b`."""
    tree = syntax_tree(code)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    names = [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in functions]
    quoted = [call.args[0] for call in calls if getattr(call.func, "id", "") == "Q" and call.args]
    return names + [str(node.value) for node in quoted if isinstance(node, ast.Constant)]


def linear_hypothesis(
    hypothesis: Any, names: Sequence[str]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """R and q in Rβ = q, from text such as "a = b, c = 0", a matrix, or a pair (R, q)."""
    if isinstance(hypothesis, list) and all(isinstance(part, str) for part in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):  # so that a name such as g[T.b] needs no backticks
        for name in names:  # statsmodels' name for the coefficient of a truth value
            hypothesis = (
                hypothesis.replace(f"{name}[T.True]", name)
                if f"{name}[T.True]" not in names
                else hypothesis
            )
        odd = sorted((name for name in names if not name.isidentifier()), key=len, reverse=True)
        pattern = "|".join([*map(re.escape, odd), "`[^`]*`"])
        hypothesis = re.sub(pattern, lambda m: f"`{m[0]}`" if m[0] in odd else m[0], hypothesis)
        hypothesis = ", ".join(map(_unchained, split_outside_brackets(hypothesis, ",")))
        hypothesis = re.sub(r"=\s*(?=[-+])", "= 0 ", hypothesis)  # formulaic reads =- as one sign
    elif not isinstance(hypothesis, tuple | dict):
        hypothesis = np.atleast_2d(hypothesis)
    try:
        parsed = LinearConstraints.from_spec(hypothesis, variable_names=list(names))
        return parsed.constraint_matrix.astype(float), parsed.constraint_values.astype(float)
    except Exception as error:  # formulaic lets Python's own errors through
        raise CMLEError(
            f"Cannot read the hypothesis ({str(error).splitlines()[0]}). Write it as "
            f"'{names[-1]} = 0', or give a matrix with one column for each of {list(names)}."
        ) from None


def _unchained(constraint: str) -> str:
    """`a = b = 0` is two constraints."""
    sides = list(filter(None, split_outside_brackets(constraint, "=")))
    return ", ".join(f"{a} = {b}" for a, b in pairwise(sides)) if len(sides) > 2 else constraint
