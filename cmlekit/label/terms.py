"""What a table needs to know of the model's terms, kept with a result as JSON."""

import json
import re
from typing import Any

import numpy as np

from cmlekit.assemble.model import Model
from cmlekit.describe.columns import is_numeric, is_time, numeric_values, value_labels
from cmlekit.describe.expressions import rewritten


def factor_levels(model: Model) -> dict[str, list[Any]]:
    """The levels of each categorical factor, by its text in the formula."""
    spec = model.encoder.spec
    coded = {} if spec is None else {f.expr: c.levels for f, c in spec.factor_contrasts.items()}
    found = {}
    for factor in (factor for term in model.parsed.terms for factor in term.parsed.factors):
        code = rewritten(factor.expr) if factor.eval_method.value == "python" else factor.expr
        if (levels := coded.get(code, coded.get(factor.expr))) is not None:
            found[factor.expr] = list(levels)
    return found


def variable_of(factor: str) -> str:
    """`C(race, Treatment('B'))` is the variable race."""
    bare = re.fullmatch(r"(?:C|I|Q)\((?:`([^`]*)`|'([^']*)'|([\w.]+))(?:,.*)?\)", factor)
    return next(filter(None, bare.groups())) if bare else factor


def describe_terms(model: Model) -> str:
    """levels: each level's own text and its label. sd: of each numeric column, 0 if it is 0/1."""
    data, levels, sds = model.data, {}, {}
    for factor, own in factor_levels(model).items():
        named = value_labels(data, variable_of(factor)) if variable_of(factor) in data else {}
        levels[factor] = {str(level): named.get(level, str(level)) for level in own}
    for name in model.covariates:
        if is_numeric(data, name) and not is_time(data[name]):
            values = numeric_values(data, name)
            sds[name] = 0.0 if np.isin(values, (0, 1)).all() else float(values.std(ddof=1))
    return json.dumps({"levels": levels, "sd": sds})
