"""The formula's left side as numbers: a plain outcome, or the times and events of Surv(...)."""

import re

import numpy as np
import pandas as pd

from cmlekit.assemble.design import name_rows
from cmlekit.describe.columns import complete_rows, is_numeric, numeric_values
from cmlekit.describe.encoding import encode
from cmlekit.describe.formulas import (
    ModelFormula,
    Term,
    parse_formula,
    split_sides,
    survival_arguments,
)
from cmlekit.describe.grammar import format_name
from cmlekit.describe.study_model import split_outside_brackets
from cmlekit.errors import CMLEError
from cmlekit.estimate.families import Family
from cmlekit.estimate.risk_sets import RiskSets
from cmlekit.estimate.rows import Array

MAX_TRIALS = 20_000_000


def _numbers(term: Term, data: pd.DataFrame) -> Array:
    if term.column and not is_numeric(data, term.column):
        try:
            return numeric_values(data, term.column)
        except CMLEError:
            levels = sorted(map(str, data[term.column].unique()))
            choices = " or ".join(f"I({term.source} == {level!r})" for level in levels[:4])
            raise CMLEError(
                f"The outcome {term.text!r} holds text or categories. Convert it to numbers, or "
                f"say which level is the event: {choices}."
            ) from None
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


def event_level(parsed: ModelFormula, data: pd.DataFrame, response: Array) -> list[str]:
    """A sentence, if the outcome is binary and stored as levels."""
    term = (survival_arguments(parsed.response) or [parsed.response])[-1]
    if not term.column or is_numeric(data, term.column) or not np.isin(response, (0, 1)).all():
        return []
    return [f"The event is {term.text} == {str(data[term.column].iloc[int(response.argmax())])!r}."]


def one_row_per_trial(formula: str, data: pd.DataFrame) -> tuple[str, pd.DataFrame, Array] | None:
    """For `successes + failures ~` or `cbind(successes, failures) ~`: the same model on 0/1 rows.

    The successes' column becomes the outcome. The array gives each new row's position in `data`.
    """
    left, right = split_sides(formula) if isinstance(formula, str) else ("", "")
    bound = re.fullmatch(r"cbind\((.*)\)", left)
    parts = split_outside_brackets(bound[1], ",") if bound else split_outside_brackets(left, "+")
    if len(parts) != 2:
        return None
    terms = [
        parse_formula(
            f"I({part}) ~ 1" if bound and not part.isidentifier() else f"{part} ~ 1", data
        ).response
        for part in parts
    ]
    names = [name for term in terms for name in term.variables(data)]
    complete = complete_rows(data, names, (), data.columns)
    counts = np.array([_numbers(term, complete) for term in terms])
    if (odd := ((counts < 0) | (counts != np.round(counts))).any(axis=0)).any():
        raise CMLEError(
            "Successes and failures must be whole numbers from 0 up, but are not in "
            f"{name_rows(complete, odd)}. Give counts, not shares."
        )
    if counts.sum() > MAX_TRIALS:
        raise CMLEError(
            f"There are {counts.sum():.0f} trials and the limit is {MAX_TRIALS}. Use a sample of "
            "them."
        )
    repeats, outcome = counts.T.ravel().astype(np.intp), terms[0].column or "success"
    source = np.repeat(np.arange(len(complete)).repeat(2), repeats)
    rows = (
        pd.DataFrame(complete)
        .drop(
            columns=[name for name in set(names) if not re.search(rf"\b{re.escape(name)}\b", right)]
        )
        .take(source)
    )
    rows[outcome], rows.attrs = np.repeat(np.tile([1.0, 0.0], len(complete)), repeats), data.attrs
    return f"{format_name(outcome)} ~{right}", rows, source
