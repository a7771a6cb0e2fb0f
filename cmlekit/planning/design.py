"""What `simulate` and `plan` share: which summaries a study reports, and how it is shifted."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cmlekit.aggregate import AggregateData
from cmlekit.assemble.model import Model
from cmlekit.assemble.survival import middle_time
from cmlekit.describe.encoding import encode_with_constant
from cmlekit.describe.forms import form_rows, survival_rows
from cmlekit.describe.formulas import parse_shift
from cmlekit.describe.summary import DEFAULT_STUDY, Summary, distinct
from cmlekit.describe.summary_table import parse_table, table_of
from cmlekit.errors import CMLEError, suggest
from cmlekit.estimate.families import Cox
from cmlekit.estimate.rows import Array
from cmlekit.label.datasets import BASELINE

FormsArgument = str | Sequence[str] | Mapping[str, str | AggregateData | pd.DataFrame]
TrueShift = Mapping[str, float] | None


def read_forms(forms: FormsArgument) -> dict[str, str | list[Summary]]:
    """By label: the name of one of the paper's forms, or the rows of the user's own."""
    if not isinstance(forms, Mapping):
        forms = {name: name for name in ([forms] if isinstance(forms, str) else forms)}
    if not forms or BASELINE in forms:
        raise CMLEError(f"Give at least one form, under labels other than {BASELINE!r}.")
    read: dict[str, str | list[Summary]] = {}
    for label, form in forms.items():
        if isinstance(form, AggregateData):
            form = form.to_frame()
        if not isinstance(form, str | pd.DataFrame):
            raise CMLEError(
                f"Form {label!r} must be a name such as 'X|Y median', or a table with the columns "
                "statistic, variable and subgroup."
            )
        read[str(label)] = (
            form if isinstance(form, str) else parse_table(table_of(form), blank=True)
        )
    return read


def template(model: Model, form: str | list[Summary], marginals_of: str) -> list[Summary]:
    """The form's summaries without values, and the overall ones that identify a shift."""
    rows, outcome = model.observations, model.outcomes[0]
    if isinstance(form, str):
        offsets = {name for term in model.parsed.offsets for name in term.names}
        covariates = [name for name in model.covariates if name not in offsets]
        if isinstance(model.family, Cox) and model.family.risk:
            form = survival_rows(rows, covariates, form, [middle_time(model.family.risk)])
        else:
            form = form_rows(rows, outcome, covariates or model.covariates, form)
    summaries = list(form)
    for term in parse_shift(marginals_of):
        for name in term.variables(model.data):
            if model.family.censored and name in model.outcomes:
                continue
            summaries += form_rows(rows, outcome, [name], "X")
            # A curved term needs a second moment to pin it down.
            if not term.column and rows.levels(name) is None and len(np.unique(rows[name])) > 2:
                summaries.append(summaries[-1]._replace(statistic="sd"))
    blank = {"study": DEFAULT_STUDY, "n": 1.0, "form": "", "value": 0.0, "se": None}
    return [s._replace(value=math.nan) for s in distinct(s._replace(**blank) for s in summaries)]  # type: ignore[arg-type]


def true_terms(true_shift: TrueShift) -> str:
    """The formula whose coefficients `true_shift` gives. A level stands for its variable."""
    if true_shift is not None and not isinstance(true_shift, Mapping):
        raise CMLEError("true_shift maps each term to its coefficient, such as {'age': 0.02}.")
    return " + ".join(dict.fromkeys(str(name).split("[T.")[0] for name in true_shift or ()))


def fitted_shift(shift: str | None, true_shift: TrueShift, method: str) -> str | None:
    """None where the robust method is to choose."""
    if not isinstance(shift, str | None):
        raise CMLEError("shift is the formula to fit. Give the true coefficients as true_shift.")
    return true_terms(true_shift) if shift is None and method != "robust" else shift


def coefficient_vector(argument: str, given: object, names: Sequence[str]) -> Array:
    """Numbers in the order of `names`, from a sequence or a mapping."""
    if hasattr(given, "keys"):
        by_name = {"".join(str(key).split()): value for key, value in dict(given).items()}  # type: ignore[call-overload]
        ours = ["".join(name.split()) for name in names]
        for name in by_name.keys() - set(ours):
            raise CMLEError(f"{argument} names no term {name!r}. {suggest(name, names)}")
        given = [by_name.get(name, np.nan) for name in ours]
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise CMLEError(f"{argument} needs one finite number for each of {list(names)}.")
    return values


def selection_weights(data: pd.DataFrame, true_shift: TrueShift) -> Array:
    """Each row's chance of standing in the external study: exp(θᵀh), summing to 1."""
    log_weights = np.zeros(len(data))
    if true_shift:
        h, encoder = encode_with_constant(parse_shift(true_terms(true_shift)), data)
        log_weights = coefficient_vector("true_shift", true_shift, encoder.names[1:]) @ h[1:]
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()
