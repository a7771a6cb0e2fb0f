"""A study's regression coefficients as summaries: φ is the score of its own, smaller model."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from cmlekit.assemble.model import Model, affine_map, spread, whiten
from cmlekit.assemble.statistics import StudyWriter
from cmlekit.describe.columns import is_numeric, value_labels
from cmlekit.describe.formulas import INTERCEPT
from cmlekit.describe.grammar import parse_condition
from cmlekit.describe.study_model import (
    INTERCEPTS,
    Atom,
    StudyModel,
    parse_atom,
    parse_model,
    split_outside_brackets,
)
from cmlekit.describe.summary import MAX_SUMMARIES
from cmlekit.errors import CMLEError, Unlike, suggest
from cmlekit.estimate import terms
from cmlekit.estimate.families import Gamma, Gaussian
from cmlekit.estimate.glm import NoMaximum, maximise
from cmlekit.estimate.problem import Quantity
from cmlekit.estimate.rows import Array, constant
from cmlekit.estimate.terms import ONE, Column, Expression, StudyMean, factor, number
from cmlekit.read.numbers import format_number

_FUNCTIONS = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt}
_RATIO_OF = {
    "binomial": "odds ratio",
    "poisson": "rate ratio",
    "gamma": "rate ratio",
    "cox": "hazard ratio",
}

# A variable's transform and, if it is categorical, one of its levels.
Piece = tuple[Atom, str]


class Regressor(NamedTuple):
    name: str
    pieces: frozenset[Piece]
    values: Array


def write_regression(writer: StudyWriter, first: int) -> None:
    """The equations of one model in one subgroup. Its terms that have no row join θ."""
    model, like = writer.model, writer.summaries[first]
    parsed, regressors, positions = read_model(writer, first)
    indices = list(positions.values())
    if parsed.strata:
        raise CMLEError("strata() belongs to a Cox model. Write the variable as C(name).")
    for position, regressor in enumerate(regressors):
        if position not in positions:
            positions[position] = len(writer.summaries)
            unreported = like._replace(
                statistic="coefficient",
                variable=regressor.name,
                value=np.nan,
                decimals=None,
                se=None,
            )
            writer.summaries.append(unreported)

    observed, origin, unit, response = _response(writer, parsed)
    offset = study_offset(model, parsed)
    # With the intercept free, centring the regressors only changes what that nuisance means.
    free_intercept = parsed.intercept and positions[0] not in indices
    standard, in_predictor = [], []
    for regressor in regressors:
        centre, scale = spread(regressor.values) if regressor.pieces else (0.0, 1.0)
        column = Column(model.add_column(regressor.values), centre * parsed.intercept, scale)
        standard.append(column)
        in_predictor.append(column if free_intercept else column._replace(centre=0.0))

    writer.group(like.subgroup)
    start = _own_fit(
        model,
        in_predictor,
        regressors,
        (observed - origin) / unit,
        offset / unit,
        writer.mask(like.subgroup, like.variables),
        parsed.intercept,
    )
    quantities = tuple(positions[position] for position in range(len(regressors)))
    offset_column = Column(model.add_column(offset), 0.0, unit)
    mean = StudyMean(model.family, tuple(in_predictor), quantities, offset_column)
    residual = response - factor(mean)
    if isinstance(model.family, Gamma):
        residual = response * factor(mean._replace(reciprocal=True)) - ONE
    for position, (index, column) in enumerate(zip(quantities, standard, strict=True)):
        centre, scale = origin * (position == 0), unit / column.scale
        working = Quantity(centre + scale * start[position], True)
        writer.record(index, factor(column) * residual, working, centre, scale, unit * column.scale)


def read_model(
    writer: StudyWriter, first: int
) -> tuple[StudyModel, list[Regressor], dict[int, int]]:
    """The model of one summary, its columns in our rows, and which summary gives each column."""
    like = writer.summaries[first]
    indices = [i for i, other in enumerate(writer.summaries) if other.key[3:] == like.key[3:]]
    for index in indices:
        _require_our_scale(writer.model, writer.summaries[index].statistic)
    parsed = parse_model(like.model)
    named = [writer.summaries[index].variable for index in indices]
    regressors = _regressors(writer.model, _as_published(writer.model, parsed, named))
    return parsed, regressors, _match_rows(writer, indices, regressors)


def _as_published(model: Model, parsed: StudyModel, named: list[str]) -> StudyModel:
    """What only our data holds as a category is a number if the study gives its slope."""
    pieces = {part for text in named for part in split_outside_brackets(text, ":")}

    def settled(atom: Atom) -> Atom:
        if atom.function or atom.variable not in model.data:
            return atom
        rows, name = model.observations, atom.variable
        by_level = any(piece.startswith(f"{name}[") for piece in pieces)
        if is_numeric(model.data, name):
            return (
                atom._replace(function="C")
                if by_level and not np.isin(rows[name], (0, 1)).all()
                else atom
            )
        return (
            atom._replace(function="number") if rows.levels(name) is None and not by_level else atom
        )

    return parsed._replace(terms=tuple(tuple(map(settled, term)) for term in parsed.terms))


def study_offset(model: Model, parsed: StudyModel) -> Array:
    return sum((_numbers(model, atom) for atom in parsed.offsets), constant(0.0, len(model.rows)))


def _require_our_scale(model: Model, statistic: str) -> None:
    ours = _RATIO_OF.get(model.family.name)
    if statistic not in ("coefficient", f"log {ours}"):
        raise CMLEError(
            f"the study's model is taken to be in our family, and a {model.family.name} model "
            f"gives {f'{ours}s' if ours else 'differences'}. Change the family, or drop this row."
        )


def _own_fit(
    model: Model,
    columns: list[Column],
    regressors: list[Regressor],
    response: Array,
    offset: Array,
    inside: Array,
    intercept: bool,
) -> Array:
    """The study's model on our rows: a start for the coefficients that it did not report."""
    rows = replace(model.rows, outcome=response, offset=offset)
    if inside.sum() <= len(columns):
        raise Unlike("too few of our rows are in its subgroup. Drop these coefficients.")
    rows = rows if inside.all() else rows.take(inside)
    design = np.array([column.at(rows) for column in columns])
    names = [regressor.name for regressor in regressors]
    try:
        centre, matrix = whiten(design, names, "terms of its model", centred=intercept)
    except CMLEError as error:
        raise Unlike(str(error)) from None
    try:
        start = matrix.T @ maximise(model.family, replace(rows, design=design))
    except NoMaximum:
        raise Unlike(
            "its model shows separation in the individual data. Drop these coefficients."
        ) from None
    start[0] -= centre @ start
    return start


def _response(writer: StudyWriter, parsed: StudyModel) -> tuple[Array, float, float, Expression]:
    """The study's response in our rows, an origin and a unit, and the response in those units."""
    model, atom = writer.model, parse_atom(parsed.response)
    if _squeezed(parsed.response) == _squeezed(model.parsed.response.text):
        observed = model.response
    elif atom and atom.variable in model.outcomes and atom.function != "C":
        observed = _numbers(model, atom)
    else:
        raise CMLEError(
            f"its response {parsed.response!r} is not our outcome. Write it as "
            f"{model.parsed.response.text}, or as that column in its own units."
        )
    if not model.family.in_support(observed).all():
        raise CMLEError(
            f"its response {parsed.response!r} is not {model.family.support}, and the study's "
            f"model is taken to be in our family. Write it as {model.parsed.response.text}."
        )
    origin, unit = spread(observed) if isinstance(model.family, Gaussian) else (0.0, 1.0)
    origin *= parsed.intercept
    if not model.moments.integrated:
        return observed, origin, unit, factor(Column(model.add_column(observed), origin, unit))
    if line := affine_map(model.rows.outcome, observed):
        centre, scale, base = *line, terms.outcome()
    elif atom and not atom.function:
        _, centre, scale = model.column(atom.variable)
        base = writer.value(atom.variable)
    else:
        raise CMLEError(
            f"cannot map the transform {parsed.response} to our outcome "
            f"{model.parsed.response.text}. Model the same transform, or use moments='empirical'."
        )
    return observed, origin, unit, number((centre - origin) / unit) + number(scale / unit) * base


def _squeezed(text: str) -> str:
    return re.sub(r"\s|`|\bnp\.", "", text)


def _numbers(model: Model, atom: Atom) -> Array:
    if atom.function == "if":
        return model.observations.mask(parse_condition(atom.argument)) * 1.0
    values = model.observations.numbers(atom.variable)
    with np.errstate(all="ignore"):
        if atom.function == "power":
            values = values ** int(atom.argument)
        elif atom.function == "times":
            values = values * float(atom.argument)
        elif atom.function in _FUNCTIONS:
            values = _FUNCTIONS[atom.function](values)
    if not np.isfinite(values).all():
        raise CMLEError(
            f"{atom.function}({atom.variable}) is not finite in every row. Drop those rows."
        )
    return values


def _is_categorical(model: Model, atom: Atom) -> bool:
    """As statsmodels would take it: a category of numbers is still a category."""
    return atom.function == "C" or (not atom.function and not is_numeric(model.data, atom.variable))


def _levels(model: Model, name: str) -> dict[str, float]:
    present, labels = np.unique(model.observations[name]), model.observations.levels(name)
    if labels is None:
        return {format_number(code): code for code in present}
    return {level: code for level, code in labels.items() if code in present}


def _piece(atom: Atom, level: str = "") -> Piece:
    return (Atom(atom.variable) if atom.function in ("C", "number") else atom), level


def _expand(model: Model, atom: Atom) -> list[Regressor]:
    name, function, argument = atom
    if name in model.outcomes:
        raise CMLEError(f"its model has our outcome {name!r} as a predictor. Drop these rows.")
    if not _is_categorical(model, atom):
        spelt = {
            "": name,
            "number": name,
            "power": f"I({name}**{argument})",
            "times": f"I({name}*{argument})",
            "if": f"I({argument})",
        }
        text = spelt.get(function, f"{function}({name})")
        return [Regressor(text, frozenset([_piece(atom)]), _numbers(model, atom))]
    codes, levels = model.observations[name], _levels(model, name)
    baseline = _level_named(model, name, argument) or next(iter(levels))
    if baseline not in levels:
        raise Unlike(f"column {name!r} has no level {baseline!r}. {suggest(baseline, levels)}")
    return [
        Regressor(f"{name}[T.{level}]", frozenset([_piece(atom, level)]), (codes == code) * 1.0)
        for level, code in levels.items()
        if level != baseline
    ]


def _level_named(model: Model, name: str, text: str) -> str:
    """A level may go by its code, and a truth value by its word."""
    text = re.sub(r"^(-?\d+)\.0$", r"\1", text)
    if not text or name not in model.data or text in (levels := _levels(model, name)):
        return text
    labels = {format_number(code): label for code, label in value_labels(model.data, name).items()}
    other = labels | {label: code for code, label in labels.items()} | {"True": "1", "False": "0"}
    return other[text] if other.get(text) in levels else text


def _require_fewer_terms_than_rows(model: Model, parsed: StudyModel) -> None:
    sizes = {
        a: len(_levels(model, a.variable)) - 1 if _is_categorical(model, a) else 1
        for term in parsed.terms
        for a in term
    }
    count = sum(math.prod(sizes[atom] for atom in term) for term in parsed.terms)
    if count >= min(len(model.rows), MAX_SUMMARIES):
        raise Unlike(
            f"its model has {count} terms, too many for our {len(model.rows)} rows or for the "
            f"limit of {MAX_SUMMARIES}. Drop these coefficients."
        )


def _regressors(model: Model, parsed: StudyModel) -> list[Regressor]:
    _require_fewer_terms_than_rows(model, parsed)
    regressors, present = list[Regressor](), {frozenset(term) for term in parsed.terms}
    if parsed.intercept:
        regressors.append(Regressor(INTERCEPT, frozenset(), constant(1.0, len(model.rows))))
        present.add(frozenset())
    for term in parsed.terms:
        for atom in term:
            if _is_categorical(model, atom) and frozenset(term) - {atom} not in present:
                raise CMLEError(
                    f"its model codes {atom.variable!r} without the intercept or the lower term "
                    "that contrasts need. Add that term, or use 0/1 columns."
                )
        for parts in product(*(_expand(model, atom) for atom in term)):
            values = (
                parts[0].values if len(parts) == 1 else np.prod([p.values for p in parts], axis=0)
            )
            pieces = frozenset(piece for part in parts for piece in part.pieces)
            regressors.append(Regressor(":".join(part.name for part in parts), pieces, values))
    if not regressors:
        raise CMLEError("its model has no terms. List them after the ~.")
    return regressors


def _match_rows(
    writer: StudyWriter, indices: list[int], regressors: list[Regressor]
) -> dict[int, int]:
    """Each reported term's position in the model, and its row."""
    known = {regressor.pieces: position for position, regressor in enumerate(regressors)}
    positions: dict[int, int] = {}
    for index in indices:
        text = writer.summaries[index].variable
        position = known.get(_pieces_of(writer.model, text, known))
        if position is None:
            raise (Unlike if "[" in text else CMLEError)(
                f"its model has no term {text!r}. {suggest(text, [r.name for r in regressors])} "
                "A category's baseline is its first level, unless C(g, Treatment('level')) sets it."
            )
        if positions.setdefault(position, index) != index:
            raise CMLEError(f"there are two values for the coefficient of {text!r}. Keep one.")
    return positions


def _pieces_of(model: Model, text: str, known: Iterable[frozenset[Piece]]) -> frozenset[Piece]:
    if text.casefold() in INTERCEPTS:
        return frozenset()
    pieces, seen = [], {piece for each in known for piece in each}
    for part in split_outside_brackets(text, ":"):
        found = re.fullmatch(r"(I\(.*\)|[^\[]*)\[(?:T\.)?(.*)\]", part)
        name, level = (found[1], found[2]) if found else (part, "")
        atom = _piece(parse_atom(name.strip()) or Atom(name))[0]
        level = (
            "1" if atom.function and level == "True" else _level_named(model, atom.variable, level)
        )
        # A 0/1 variable has one column, which is named after it or after its level 1.
        own = [each for other, each in seen if other == atom]
        if (
            len(own) == 1
            and "" in (level, own[0])
            and (atom.function == "if" or list(_levels(model, atom.variable).values()) == [0, 1])
        ):
            ones = {"", "1", *(k for k, v in _levels(model, atom.variable).items() if v == 1)}
            level = own[0] if {level, own[0]} <= ones else level
        pieces.append((atom, level))
    return frozenset(pieces)
