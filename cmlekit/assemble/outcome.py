"""The formula's left side as numbers: a plain outcome, or the times and events of Surv(...)."""

import numpy as np
import pandas as pd

from cmlekit.assemble.design import name_rows
from cmlekit.describe.columns import is_numeric, numeric_values
from cmlekit.describe.formulas import ModelFormula, Term, encode, survival_arguments
from cmlekit.errors import CMLEError
from cmlekit.estimate.families import Family
from cmlekit.estimate.risk_sets import RiskSets
from cmlekit.estimate.rows import Array


def _numbers(term: Term, data: pd.DataFrame) -> Array:
    if term.column and not is_numeric(data, term.column):
        level = data[term.column].iloc[0]
        raise CMLEError(
            f"The outcome {term.text!r} holds text or categories such as {level!r}. Convert it "
            f"to numbers, or for a binary outcome write I({term.text} == {level!r})."
        )
    values = numeric_values(data, term.column)[None] if term.column else encode([term], data)[0]
    if len(values) != 1:
        raise CMLEError(f"The outcome {term.text!r} must be one numeric column. Recode it.")
    return np.asarray(values[0])


def plain_outcome(parsed: ModelFormula, data: pd.DataFrame, family: Family) -> Array:
    term = parsed.response
    if survival_arguments(term) or parsed.strata:
        raise CMLEError("Surv() and strata() belong to a Cox model. Give family='cox'.")
    values = _numbers(term, data)
    outside = ~family.in_support(values)
    if outside.any():
        row = int(outside.argmax())
        raise CMLEError(
            f"A {family.name} outcome must be {family.support}, but {term.text} is "
            f"{values[row]:g} in row {data.index[row]} ({outside.sum()} such rows). "
            "Recode it, or choose another family."
        )
    if values.min() == values.max():
        raise CMLEError(f"The outcome {term.text} is {values[0]:g} in every row. Check the data.")
    return values


def stratum_codes(data: pd.DataFrame, names: list[str]) -> Array:
    if not names:
        return np.zeros(len(data), dtype=np.intp)
    return np.asarray(data.groupby(names, observed=True, sort=False, dropna=False).ngroup())


def risk_sets(parsed: ModelFormula, data: pd.DataFrame) -> RiskSets:
    arguments = survival_arguments(parsed.response)
    if arguments is None:
        raise CMLEError(f"A Cox model's outcome is Surv(time, event), not {parsed.response.text}.")
    *entry, time, event = (_numbers(term, data) for term in arguments)
    for term, values in zip(arguments, (*entry, time), strict=False):
        if (values < 0).any():
            raise CMLEError(
                f"The time {term.text} is negative in {name_rows(data, values < 0)}. Measure it "
                "from the start of follow-up, or drop those rows."
            )
    if entry and (late := entry[0] >= time).any():
        raise CMLEError(
            f"Entry is not before the end of follow-up in {name_rows(data, late)}. The order is "
            "Surv(entry, time, event). Correct or drop those rows."
        )
    if event.min() == 1 and event.max() == 2:  # R's other coding: 2 is the event
        event = event - 1
    if (odd := ~np.isin(event, (0, 1))).any():
        name = arguments[-1].text
        raise CMLEError(
            f"The event {name} is neither 0 nor 1 in {name_rows(data, odd)}. Say which code is "
            f"the event, as in Surv(time, {name} == {event.max():g})."
        )
    if not event.any():
        raise CMLEError(f"No row has an event in {arguments[-1].text}. Check its coding.")
    names = [name for term in parsed.strata for name in term.variables(data)]
    for term in parsed.strata:
        if term.text.count("(") > 1 or set(term.text) & set("<>=/*"):
            raise CMLEError(f"{term.text} may hold only columns. Compute it as a column first.")
    return RiskSets(entry[0] if entry else None, time, event == 1, stratum_codes(data, names))
