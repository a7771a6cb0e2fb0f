"""A formula's terms as columns of numbers, and the same columns again for new rows."""

import ast
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from numpy.typing import NDArray

from cmlekit.describe.columns import (
    as_levels,
    as_times,
    formula_values,
    is_numeric,
    is_time,
    numeric_values,
    require_columns,
    value_labels,
)
from cmlekit.describe.expressions import Helpers, rewritten, syntax_tree
from cmlekit.describe.formulas import CONTEXT, INTERCEPT, PLAIN_FUNCTIONS, Term, constant_term
from cmlekit.errors import CMLEError, listing
from cmlekit.read.numbers import format_number, is_number

MAX_COEFFICIENTS = 2000
Matrix = NDArray[np.float64]


@dataclass
class Encoder:
    """Turns new rows into the columns that `encode` made, with the same levels, knots and medians.

    `kinds` holds each variable's type as it was fitted.
    """

    terms: tuple[Term, ...]
    names: tuple[str, ...] = ()
    spec: Any = None
    kinds: dict[str, Any] = field(default_factory=dict)
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    kept: dict[str, Any] = field(default_factory=dict)

    def __call__(self, data: pd.DataFrame) -> Matrix:
        """(columns, rows)."""
        require_columns(data, self.kinds)
        if self.spec is None:
            return _plain_matrix(self.terms, data)
        columns = {name: self._as_fitted(data, name) for name in self.kinds}
        return self.materialise(columns, len(data), fitting=False)

    def _as_fitted(self, data: pd.DataFrame, name: str) -> "pd.Series[Any]":
        kind = self.kinds[name]
        if not isinstance(kind, pd.CategoricalDtype):
            if kind.kind in "mM":
                if is_numeric(data, name) and not is_time(data[name]):
                    raise CMLEError(
                        f"Column {name!r} was fitted as times. Give times, not numbers."
                    )
                return as_times(data[name]).reset_index(drop=True)
            values = numeric_values(data, name)
            exact = kind.kind in "biu" and (values.astype(kind) == values).all()
            return pd.Series(
                formula_values(data, name)
                if kind.kind in "iu" and data[name].dtype.kind in "iu"
                else values.astype(kind)
                if exact
                else values
            )
        known = {
            _spelling(code): label
            for code, label in self.labels[name].items()
            if label in kind.categories
        }
        known |= {_spelling(level): level for level in kind.categories}
        codes, given = pd.factorize(
            numeric_values(data, name) if data[name].dtype.kind == "f" else data[name]
        )
        if unseen := [level for level in given if _spelling(level) not in known]:
            raise CMLEError(
                "The model has not seen the level "
                f"{listing([repr(str(level)) for level in unseen])} of {name!r}. Recode or drop "
                "those rows."
            )
        return pd.Series(
            pd.Categorical([known[_spelling(level)] for level in given], dtype=kind).take(codes)
        )

    def materialise(self, columns: dict[str, Any], rows: int, *, fitting: bool) -> Matrix:
        frame = pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=False)
        helpers = Helpers(self.labels, self.kept, rows if fitting else None)
        text = " + ".join(term.text for term in self.terms if term.text != "1")
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = self.spec.get_model_matrix(frame, context=CONTEXT | helpers.namespace())
            self.spec = matrix.model_spec if fitting else self.spec
            return np.array(np.asarray(matrix).T, dtype=float, order="C")
        except DataMismatchWarning as warning:  # formulaic would encode it as the baseline
            levels = re.search(r"\{.*\}", str(warning))
            raise CMLEError(
                f"The model {text!r} has not seen the level {levels[0] if levels else ''}. "
                "Recode or drop those rows."
            ) from None
        except Exception as error:  # a formula runs the user's own code
            raise _cannot_evaluate(text, error.__cause__ or error) from error

    def require_rowwise(self, fitted: pd.DataFrame) -> None:
        """Refuses a term such as a rank, whose value in a row depends on the rows beside it."""
        if self.spec is None or not any(
            "_kept" in rewritten(f.expr) or "lag(" in f.expr or "[" in f.expr
            for f in _computed(self.terms)
        ):
            return
        whole = self(fitted)
        for column in whole[np.ptp(whole, axis=1) > 0][:20]:
            order = np.argsort(column)
            for part in (order[: len(order) // 3], order[: len(order) // 2 : -1]):
                try:
                    same = np.allclose(self(fitted.iloc[part]), whole[:, part])
                except CMLEError:
                    same = False
                if not same:
                    named = listing([f.expr for f in _computed(self.terms)])
                    raise CMLEError(
                        f"One of {named} depends on the other rows, so it has no value in a new "
                        "one. Write its cut-points as numbers, or compute it as a column first."
                    )


def _spelling(level: Any) -> str:
    """One level is spelt alike as 2, 2.0 or '2', and as True or 1."""
    return (
        format_number(float(level))
        if isinstance(level, int | float | np.number | np.bool_) and abs(float(level)) < 2**53
        else str(level)
    )


def _computed(terms: Sequence[Term]) -> list[Any]:
    return [f for term in terms for f in term.parsed.factors if f.eval_method.value == "python"]


@lru_cache(maxsize=256)
def _arithmetic(code: str) -> CodeType | None:
    """The compiled factor, if it calls only functions that keep no state from the data."""
    for node in ast.walk(syntax_tree(code)):
        name = ast.unparse(node.func) if isinstance(node, ast.Call) else "I"
        elementwise = name[:3] == "np." and isinstance(getattr(np, name[3:], None), np.ufunc)
        if name not in PLAIN_FUNCTIONS and not elementwise:
            return None
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "np":
            return None
        if isinstance(node, ast.Subscript | ast.IfExp):
            return None
    return compile(rewritten(code), "<formula>", "eval")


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
    return (
        plain
        and bool(variables)
        and all(is_numeric(data, n) and not is_time(data[n]) for n in variables)
    )


def _plain_matrix(terms: tuple[Term, ...], data: pd.DataFrame) -> Matrix:
    """Arithmetic on numeric columns. formulaic would take longer over it than we take to fit."""
    matrix = np.ones((len(terms), len(data)))
    for row, term in zip(matrix, terms, strict=True):
        columns = {name: numeric_values(data, name) for name in term.variables(data)}
        for factor in term.parsed.factors if columns else ():
            if factor.expr in columns:
                row *= columns[factor.expr]
                continue
            known = {"np": np, **PLAIN_FUNCTIONS, **Helpers({}, {}, None).namespace(), **columns}
            try:
                with np.errstate(all="ignore"):
                    row *= eval(_arithmetic(factor.expr) or "", known)
            except Exception as error:  # a formula runs the user's own code
                raise _cannot_evaluate(term.text, error) from error
    return matrix


def _cannot_evaluate(text: str, error: BaseException) -> CMLEError:
    return CMLEError(
        f"Cannot evaluate {text!r}: {(str(error) or repr(error)).splitlines()[0]} A formula sees "
        "the data's columns, np and formulaic's transforms; compute anything else as a column "
        "first."
    )


def encode(terms: Sequence[Term], data: pd.DataFrame) -> tuple[Matrix, Encoder]:
    """The design matrix (columns, rows), checked to be finite."""
    encoder = Encoder(tuple(terms))
    variables = list(dict.fromkeys(name for term in terms for name in term.variables(data)))
    require_columns(data, variables)
    if all(_is_plain(term, data) for term in terms):
        _require_few(len(terms), "", len(data))
        encoder.names, encoder.kinds = (
            tuple(INTERCEPT if t.text == "1" else t.text for t in terms),
            dict.fromkeys(variables),
        )
        matrix = _plain_matrix(encoder.terms, data)
    else:
        columns = {name: _for_formulaic(data, name) for name in variables}
        _refuse_text_that_is_no_category(encoder.terms, data)
        _count_levels(encoder.terms, columns, len(data))
        encoder.kinds = {name: column.dtype for name, column in columns.items()}
        encoder.labels = {name: value_labels(data, name) for name in variables}
        spelt: dict[str, str] = {}
        formula = formulaic.Formula([_rewritten(term, columns, spelt) for term in terms])
        encoder.spec = formulaic.ModelSpec(formula=formula, output="numpy", na_action="ignore")
        matrix = encoder.materialise(columns, len(data), fitting=True)
        pattern = "|".join(map(re.escape, sorted(spelt, key=len, reverse=True))) or "$^"
        encoder.names = tuple(
            re.sub(pattern, lambda found: spelt[found[0]], name)
            for name in encoder.spec.column_names
        )
    require_finite(matrix, encoder.names, data)
    return matrix, encoder


def encode_with_constant(terms: Sequence[Term], data: pd.DataFrame) -> tuple[Matrix, Encoder]:
    return encode([constant_term(), *terms], data)


def _for_formulaic(data: pd.DataFrame, name: str) -> "pd.Series[Any]":
    if is_time(data[name]):
        return as_times(data[name]).reset_index(drop=True)
    if is_numeric(data, name):
        return pd.Series(formula_values(data, name), copy=False)
    return as_levels(data[name].reset_index(drop=True)).cat.remove_unused_categories()


def _rewritten(term: Term, columns: dict[str, Any], spelt: dict[str, str]) -> Any:
    """`spelt` gains the user's own spelling of each factor that we change."""
    factors = []
    for factor in term.parsed.factors:
        code = rewritten(factor.expr) if factor.eval_method.value == "python" else None
        if factor.eval_method.value == "lookup" and columns[factor.expr].dtype.kind in "mM":
            code = f"_days(Q({factor.expr!r}))"
        if code:
            spelt[code] = factor.expr
        factors.append(Factor(code, eval_method="python") if code else factor)
    return FormulaicTerm(factors)


def require_finite(matrix: Matrix, names: Sequence[str], data: pd.DataFrame) -> None:
    for name, column in zip(names, matrix, strict=True):
        if not np.isfinite(column).all():
            row = int(np.argmin(np.isfinite(column)))
            raise CMLEError(
                f"{name} is {column[row]} in row {data.index[row]}. Correct or drop that row, or "
                "choose a transform that is defined there."
            )


def _count_levels(terms: tuple[Term, ...], columns: dict[str, Any], rows: int) -> None:
    """Before any memory is spent on them."""

    def levels(factor: Any) -> int:
        coded = re.fullmatch(r"C\(`?([^`,()]*)`?[,)].*", factor.expr)
        column = columns.get(coded[1] if coded else factor.expr)
        categorical = column is not None and (
            coded or isinstance(column.dtype, pd.CategoricalDtype)
        )
        return max(column.nunique() - 1, 1) if categorical and column is not None else 1

    counts = {term.text: math.prod(map(levels, term.parsed.factors)) for term in terms}
    widest = max(counts, key=counts.__getitem__)
    _require_few(
        sum(counts.values()), f", {counts[widest]} of them for the levels of {widest}", rows
    )


def _require_few(count: int, cause: str, rows: int) -> None:
    if count > MAX_COEFFICIENTS or (count >= rows and count > 100):
        raise CMLEError(
            f"The formula has {count} coefficients{cause}. The limit is {MAX_COEFFICIENTS}, and "
            f"fewer than the {rows} rows. Leave out an id column, or merge levels."
        )


def _refuse_text_that_is_no_category(terms: tuple[Term, ...], data: pd.DataFrame) -> None:
    """One stray word makes a numeric column text, and each number would get a coefficient."""
    for name in {f.expr for term in terms for f in term.parsed.factors if f.expr in term.names}:
        if is_numeric(data, name) or isinstance(data[name].dtype, pd.CategoricalDtype):
            continue
        levels = [str(level) for level in data[name].unique()[:1000]]
        words = [level for level in levels if not is_number(level.strip(" $€£¥%()"))]
        if len(levels) > 10 and len(words) < len(levels) / 2:
            odd = next((level for level in levels if not is_number(level)), levels[0])
            raise CMLEError(
                f"Column {name!r} holds numbers as text, such as {odd!r}. Convert it with "
                f"pandas.to_numeric, or write C({name}) if its values are categories."
            )
        if len(levels) > 10 and all(
            re.match(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\b", level) for level in levels
        ):
            raise CMLEError(
                f"Column {name!r} holds dates as text, such as {levels[0]!r}. Convert it with "
                f"pandas.to_datetime for a trend, or write C({name}) for one effect per date."
            )
