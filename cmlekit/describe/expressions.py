"""The code inside a formula's terms, made to mean what a user of R or statsmodels means.

NumPy would overflow on whole numbers, add truth values as OR and take ^ for XOR. Each expression is
rewritten so that it does none of that, and so that a summary of a column, such as its median, is
kept from the fit.
"""

import ast
import math
import re
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from cmlekit.describe.columns import as_numbers, level_numbers
from cmlekit.errors import CMLEError

_TOKEN = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|[\w.\]]\s*\(|\*\*|.""", re.DOTALL)
_LOGARITHMS = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}
_KEEP_LEVELS = ("C", "pd.Categorical", "hashed")
# These keep their own state, or return no values.
_TRANSFORMS = re.compile(
    r"[CIQ]|offset|contr\..*|Treatment|Poly|Sum|Helmert|Diff|bs|c[crs]|center|scale|standardize|poly"
)


def with_powers(formula: str) -> str:
    """Inside a call, ^ is a power, as in R and Stata. Outside one it crosses terms."""
    inside, parts = [False], []
    for token in _TOKEN.findall(formula):
        if token[-1] in "({" and token[0] not in "`'\"":
            inside.append(inside[-1] or token != "(")
        elif token in (")", "}") and len(inside) > 1:
            inside.pop()
        parts.append("**" if token == "^" and inside[-1] else token)
    return "".join(parts)


def outside_calls(text: str) -> str:
    """With what is quoted, or inside any brackets, blanked out."""
    depth, parts = 0, []
    for token in re.findall(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += token in "({["
        parts.append("_" * len(token) if depth or len(token) > 1 else token)
        depth -= token in ")}]" and depth > 0
    return "".join(parts)


def syntax_tree(code: str) -> ast.Expression:
    return ast.parse(re.sub("`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", code), mode="eval")


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _is_logic(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, code: str, *, real: bool) -> None:
        self.code, self.number = code, "_real" if real else "_number"

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if _is_logic(node):
            return ast.BinOp(_call("_truth", left), node.op, _call("_truth", right))
        return ast.BinOp(_call(self.number, left), node.op, _call(self.number, right))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        result, *others = (_call("_truth", self.visit(value)) for value in node.values)
        joined: ast.expr = result
        for other in others:
            joined = ast.BinOp(
                joined, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), other
            )
        return joined

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Invert | ast.Not):
            return _call("np.logical_not", _call("_truth", self.visit(node.operand)))
        constant = isinstance(node.operand, ast.Constant)
        return (
            node if constant else ast.UnaryOp(node.op, _call(self.number, self.visit(node.operand)))
        )

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [node.left, *node.comparators]
        if (
            any(map(_is_logic, sides)) and not re.fullmatch(r".* == (1|True)", ast.unparse(node))
        ) or (len(sides) > 2 and any(map(_is_logic, sides))):
            raise CMLEError(
                f"In {self.code}, & and | bind more tightly than a comparison, unlike in R. Put "
                "each comparison in parentheses: I((a > 1) & (b < 2))."
            )
        numeric = any(
            isinstance(side, ast.Constant) and not isinstance(side.value, str) for side in sides
        )
        sides = [_call("_number", self.visit(s)) if numeric else self.visit(s) for s in sides]
        pairs = [
            ast.Compare(a, [op], [b]) for a, op, b in zip(sides, node.ops, sides[1:], strict=False)
        ]
        joined: ast.expr = pairs[0]
        for pair in pairs[1:]:
            joined = ast.BinOp(joined, ast.BitAnd(), pair)
        return joined

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name, key = ast.unparse(node.func), ast.Constant(ast.unparse(node))
        self.generic_visit(node)
        bare = name.removeprefix("np.")
        arithmetic = isinstance(getattr(np, bare, None), np.ufunc) and not bare.startswith(
            ("bitwise", "invert")
        )
        if arithmetic or bare in (
            "median",
            "mean",
            "std",
            "center",
            "scale",
            "standardize",
            "poly",
            "bs",
            "cr",
            "cs",
            "cc",
        ):
            node.args = [
                _call(self.number, each) for each in node.args[: 2 if arithmetic else 1]
            ] + node.args[2 if arithmetic else 1 :]
        elif isinstance(node.func, ast.Attribute) and node.func.attr in (
            "pow",
            "mul",
            "add",
            "sub",
        ):
            node.func.value = _call(self.number, node.func.value)
        return node if arithmetic or _TRANSFORMS.fullmatch(name) else _call("_kept", key, node)


@lru_cache(maxsize=1024)
def rewritten(code: str) -> str:
    tree = syntax_tree(code)
    # Whole numbers that become levels stay whole, so that they are named without a point.
    levels = isinstance(tree.body, ast.Call) and ast.unparse(tree.body.func) in _KEEP_LEVELS
    return ast.unparse(ast.fix_missing_locations(_Rewriter(code, real=not levels).visit(tree)))


class Helpers:
    """What rewritten code calls. `kept` is filled while fitting, and read when predicting."""

    def __init__(
        self, labels: dict[str, dict[float, str]], kept: dict[str, Any], rows: int | None
    ) -> None:
        self.labels, self.kept, self.rows = labels, kept, rows

    def namespace(self) -> dict[str, Any]:
        return {
            "_number": self.number,
            "_real": self.real,
            "_truth": self.truth,
            "_kept": self.keep,
            "_days": as_numbers,
        }

    def number(self, values: Any) -> Any:
        dtype = getattr(values, "dtype", None)
        if isinstance(dtype, pd.CategoricalDtype):
            numbers = level_numbers(dtype.categories, self.labels.get(values.name, {}))
            return (
                values
                if numbers is None
                else pd.Series(np.array(numbers)[values.cat.codes], values.index)
            )
        return values.astype(np.int64) if dtype is not None and dtype.kind == "b" else values

    def real(self, values: Any) -> Any:
        values = self.number(values)
        return (
            values.astype(float)
            if hasattr(values, "dtype") and values.dtype.kind in "iu"
            else values
        )

    def truth(self, values: Any) -> Any:
        """Other whole numbers stay so, for those who test bits."""
        values = self.number(values)
        if not hasattr(values, "astype"):
            return values
        if np.isin(values, (0, 1)).all():
            return values.astype(bool)
        if (values != np.round(values)).any():
            raise ValueError("& and | need true or false on each side.")
        return values.astype(np.int64)

    def keep(self, key: str, value: Any) -> Any:
        if self.rows is not None and (np.ndim(value) == 0 or len(value) != self.rows):
            self.kept[key] = value
        return self.kept.get(key, value)


def log_unit(response: str) -> float | None:
    """c, if the expression is a natural logarithm over c. Then β is a ratio exp(cβ)."""

    def constant(node: ast.expr) -> float | None:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return float(node.value)
        if (
            isinstance(node, ast.UnaryOp)
            and isinstance(node.op, ast.USub)
            and (inner := constant(node.operand))
        ):
            return -inner
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("log") and node.args:
            return math.log(inner) if (inner := constant(node.args[0])) and inner > 0 else None
        return None

    def unit(node: ast.expr) -> float | None:
        if isinstance(node, ast.Call) and node.args and constant(node) is None:
            name = ast.unparse(node.func).removeprefix("np.")
            return unit(node.args[0]) if name == "I" else _LOGARITHMS.get(name)
        if not isinstance(node, ast.BinOp):
            return None
        (left, right), (a, b) = (
            map(unit, (node.left, node.right)),
            map(constant, (node.left, node.right)),
        )
        if isinstance(node.op, ast.Add | ast.Sub):
            return (
                left
                if left and (b is not None or left == right)
                else right
                if a is not None and isinstance(node.op, ast.Add)
                else None
            )
        if isinstance(node.op, ast.Mult):
            return left / b if left and b else right / a if right and a else None
        return left * b if isinstance(node.op, ast.Div) and left and b else None

    try:
        found = unit(
            syntax_tree(with_powers(response).strip().removeprefix("{").removesuffix("}")).body
        )
    except SyntaxError:
        return None
    return found if found and found > 0 else None
