"""Formulas to arrays. This is the only file that knows formulaic."""

import ast
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS
from formulaic.utils.constraints import LinearConstraints
from numpy.typing import NDArray

from cmlekit.describe.columns import formula_values, is_numeric, require_columns
from cmlekit.describe.grammar import format_name
from cmlekit.describe.study_model import split_outside_brackets
from cmlekit.errors import CMLEError
from cmlekit.read.numbers import is_number

INTERCEPT = "Intercept"
_PLAIN_FUNCTIONS = dict.fromkeys(("I", "offset"), lambda values: values)
_SURV = ("time", "time2", "event")
_CONTEXT = {**_PLAIN_FUNCTIONS, "pd": pd}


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
        return [
            name for name in self.names if name in data or name not in {**TRANSFORMS, **_CONTEXT}
        ]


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
    dotted = re.search(r"[~+(]\s*\.\s*($|[-+)])", formula)
    return _parse_formula(formula, tuple(map(str, data.columns)) if dotted else ())


@lru_cache(maxsize=256)
def _parse_formula(formula: str, columns: tuple[str, ...]) -> ModelFormula:
    parsed = _parse(formula, columns)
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
        return formulaic.Formula(text, _context={"__formulaic_variables_available__": columns})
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
    tree = ast.parse(re.sub("`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", code), mode="eval")
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    names = [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in functions]
    quoted = [call.args[0] for call in calls if getattr(call.func, "id", "") == "Q" and call.args]
    return names + [str(node.value) for node in quoted if isinstance(node, ast.Constant)]


@dataclass(frozen=True)
class Encoder:
    """Turns new rows into the columns that `encode` made, with the same levels and knots."""

    terms: tuple[Term, ...]
    names: tuple[str, ...]
    spec: Any = None

    def __call__(self, data: pd.DataFrame) -> NDArray[np.float64]:
        """(columns, rows)."""
        require_columns(data, [name for term in self.terms for name in term.variables(data)])
        if self.spec is not None:
            return _materialise(self.spec, self.terms, data)[0]
        return _plain_matrix(self.terms, data)


@lru_cache(maxsize=256)
def _arithmetic(code: str) -> CodeType | None:
    """The compiled factor, if it calls only functions that keep no state from the data."""
    if "`" in code:
        return None
    tree = ast.parse(code, mode="eval")
    for node in ast.walk(tree):
        name = ast.unparse(node.func) if isinstance(node, ast.Call) else "I"
        elementwise = name[:3] == "np." and isinstance(getattr(np, name[3:], None), np.ufunc)
        if name not in _PLAIN_FUNCTIONS and not elementwise:
            return None
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "np":
            return None
        if isinstance(node, ast.Subscript | ast.BoolOp | ast.IfExp):
            return None
    return compile(tree, "<formula>", "eval")


def _is_plain(term: Term, data: pd.DataFrame) -> bool:
    if term.column:
        return is_numeric(data, term.column)
    if term.text == "1":
        return True
    variables = term.variables(data)
    plain = all(
        f.eval_method.value != "literal" and _arithmetic(f.expr)
        for f in term.parsed.factors
        if f.expr not in variables
    )
    return plain and bool(variables) and all(is_numeric(data, name) for name in variables)


def _plain_matrix(terms: tuple[Term, ...], data: pd.DataFrame) -> NDArray[np.float64]:
    """Arithmetic on numeric columns. formulaic would take longer over it than we take to fit."""
    matrix = np.ones((len(terms), len(data)))
    for row, term in zip(matrix, terms, strict=True):
        columns = {name: formula_values(data, name, as_float=True) for name in term.variables(data)}
        for factor in term.parsed.factors if columns else ():
            if factor.expr in columns:
                row *= columns[factor.expr]
                continue
            try:
                with np.errstate(all="ignore"):
                    row *= eval(
                        _arithmetic(factor.expr) or "", {"np": np, **_PLAIN_FUNCTIONS, **columns}
                    )
            except Exception as error:  # a formula runs the user's own code
                raise _cannot_evaluate(term.text, error) from error
    return matrix


def _cannot_evaluate(text: str, error: Exception) -> CMLEError:
    return CMLEError(
        f"Cannot evaluate {text!r}: {str(error).splitlines()[0]} A formula sees the data's "
        "columns, np and formulaic's transforms; compute anything else as a column first."
    )


def encode(terms: Sequence[Term], data: pd.DataFrame) -> tuple[NDArray[np.float64], Encoder]:
    """The design matrix (columns, rows), checked to be finite."""
    terms = tuple(terms)
    if all(_is_plain(term, data) for term in terms):
        encoder = Encoder(terms, tuple(INTERCEPT if t.text == "1" else t.text for t in terms))
        matrix = encoder(data)
    else:
        _refuse_numbers_as_text(terms, data)
        formula = formulaic.Formula([term.parsed for term in terms])
        spec = formulaic.ModelSpec(formula=formula, output="numpy", na_action="ignore")
        matrix, spec = _materialise(spec, terms, data)
        encoder = Encoder(terms, tuple(spec.column_names), spec)
    require_finite(matrix, encoder.names, data)
    return matrix, encoder


def encode_with_constant(
    terms: Sequence[Term], data: pd.DataFrame
) -> tuple[NDArray[np.float64], Encoder]:
    return encode([_parse_formula("y ~ 1", ()).terms[0], *terms], data)


def require_finite(matrix: NDArray[np.float64], names: Sequence[str], data: pd.DataFrame) -> None:
    for name, column in zip(names, matrix, strict=True):
        if not np.isfinite(column).all():
            row = int(np.argmin(np.isfinite(column)))
            raise CMLEError(
                f"{name} is {column[row]} in row {data.index[row]}. Correct or drop that row, or "
                "choose a transform that is defined there."
            )


def _materialise(
    spec: Any, terms: tuple[Term, ...], data: pd.DataFrame
) -> tuple[NDArray[np.float64], Any]:
    columns = {}
    for name in dict.fromkeys(name for term in terms for name in term.variables(data)):
        if is_numeric(data, name):
            columns[name] = pd.Series(formula_values(data, name, as_float=False), copy=False)
        else:  # formulaic can pass a nullable string column through as raw text
            levels = data[name].reset_index(drop=True).astype("category")
            columns[name] = levels.cat.remove_unused_categories()
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(data)), copy=False)
    text = " + ".join(term.text for term in terms if term.text != "1")
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(frame, context=_CONTEXT)
        return np.array(np.asarray(matrix).T, dtype=float, order="C"), matrix.model_spec
    except DataMismatchWarning as warning:  # formulaic would encode it as the baseline
        levels = re.search(r"\{.*\}", str(warning))
        raise CMLEError(
            f"The model {text!r} has not seen the level {levels[0] if levels else ''}. "
            "Recode or drop those rows."
        ) from None
    except Exception as error:  # a formula runs the user's own code
        raise _cannot_evaluate(text, error) from error


def _refuse_numbers_as_text(terms: tuple[Term, ...], data: pd.DataFrame) -> None:
    """One stray word makes a numeric column text, and each number would get a coefficient."""
    for name in {f.expr for term in terms for f in term.parsed.factors if f.expr in term.names}:
        if is_numeric(data, name) or isinstance(data[name].dtype, pd.CategoricalDtype):
            continue
        levels = [str(level) for level in data[name].unique()]
        words = [level for level in levels if not is_number(level.strip(" $€£¥%()"))]
        if len(levels) > 10 and len(words) < len(levels) / 2:
            odd = next((level for level in levels if not is_number(level)), levels[0])
            raise CMLEError(
                f"Column {name!r} holds numbers as text, such as {odd!r}. Convert it with "
                f"pandas.to_numeric, or write C({name}) if its values are categories."
            )


def linear_hypothesis(
    hypothesis: Any, names: Sequence[str]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """R and q in Rβ = q, from text such as "a = b, c = 0", a matrix, or a pair (R, q)."""
    if isinstance(hypothesis, list) and all(isinstance(part, str) for part in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):  # so that a name such as g[T.b] needs no backticks
        odd = sorted((name for name in names if not name.isidentifier()), key=len, reverse=True)
        pattern = "|".join([*map(re.escape, odd), "`[^`]*`"])
        hypothesis = re.sub(pattern, lambda m: f"`{m[0]}`" if m[0] in odd else m[0], hypothesis)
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
