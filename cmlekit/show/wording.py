"""Coefficients in a reader's words: labels, levels under their variable, units and ratios."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cmlekit.describe.expressions import log_unit
from cmlekit.describe.formulas import INTERCEPT, split_sides
from cmlekit.describe.summary import DEFAULT_STUDY
from cmlekit.errors import CMLEError, suggest
from cmlekit.estimate.families import FAMILIES
from cmlekit.estimate.rows import Array
from cmlekit.label.datasets import BASELINE, chosen_parameters, critical_value
from cmlekit.label.terms import variable_of

COMBINED = "Combined"
Labels = Mapping[Any, str] | None
Per = Mapping[str, float | str] | str | None


class Line(NamedTuple):
    """A row of a table or a plot. Without a `name` it is a heading, or if `nested` a reference."""

    label: str
    name: str | None = None
    nested: bool = False


def beside_our_own(fit: xr.Dataset) -> dict[str, xr.Dataset]:
    """The fit after that of our rows alone, where it holds one."""
    if "ipd_estimate" not in fit or fit.sizes.get("component") == 0:
        return {
            COMBINED
            if fit.sizes.get("component") or fit.attrs.get("transported")
            else BASELINE: fit
        }
    own = {
        name: fit[f"ipd_{name}"] for name in ("estimate", "std_error", "df") if f"ipd_{name}" in fit
    }
    alone = fit.assign(own).assign(relative_efficiency=xr.ones_like(fit["estimate"]))
    return {BASELINE: alone.assign_attrs(cautions=""), COMBINED: fit}


class Wording:
    """How one result's coefficients are to be named and scaled."""

    def __init__(
        self, fit: xr.Dataset, labels: Labels = None, exponentiate: bool = False, per: Per = None
    ) -> None:
        if not isinstance(labels, Mapping | None):
            raise CMLEError(f"labels is a dict such as {{'age': 'Age, years'}}, not {labels!r}.")
        self.fit, self.labels = fit, {str(k): str(v) for k, v in (labels or {}).items()}
        terms = json.loads(fit.attrs.get("terms", "{}"))
        self.levels, self.sds = terms.get("levels", {}), terms.get("sd", {})
        self.ratios, self.log_unit = exponentiate or bool(fit.attrs.get("logged")), 1.0
        self.quantity = fit.attrs.get("quantity") or (self._ratio() if exponentiate else "Estimate")
        if exponentiate and not fit.attrs.get("logged", True):
            raise CMLEError("This effect is no ratio. Ask effect() for scale='ratio'.")
        if per == "sd":
            per = {name: "sd" for name, sd in self.sds.items() if sd and name in self._factors()}
        if not isinstance(per, Mapping | None):
            raise CMLEError(f"per is 'sd', or a dict such as {{'age': 10}}, not {per!r}.")
        self.units = {name: self._unit(name, unit) for name, unit in (per or {}).items()}

    def _ratio(self) -> str:
        if name := FAMILIES[self.fit.attrs["family"]].ratio_name:
            return name
        if not (unit := log_unit(split_sides(self.fit.attrs["formula"])[0])):
            raise CMLEError(
                "exponentiate needs a log or logit link, or an outcome written as log(y). These "
                "coefficients are differences, so leave it out."
            )
        self.log_unit = unit
        return "Ratio of geometric means"

    def _factors(self) -> list[str]:
        names = self.fit["parameter"].values
        return [factor for name in names for factor, level in self._parts(name) if level is None]

    def _unit(self, name: str, unit: float | str) -> tuple[float, str]:
        if name not in (known := self._factors()):
            raise CMLEError(f"per names no slope {name!r}. {suggest(str(name), known)}")
        if str(unit).casefold() == "sd" and self.sds.get(name):
            return self.sds[name], f"SD ({self.sds[name]:.3g})"
        number = re.match(r"\d*\.?\d+(e-?\d+)?(?![\d,.])", str(unit))
        if not number or not float(number[0]):
            raise CMLEError(
                f"The unit of {name!r} is a positive number, text such as '10 years', or 'sd' for "
                f"a continuous column, not {unit!r}."
            )
        return float(number[0]), str(unit)

    def _parts(self, name: str) -> list[tuple[str, str | None]]:
        """Each factor of a coefficient's name, with its level."""
        if name in self.sds or "quantity" in self.fit.attrs:
            return [(name, None)]
        parts, depth, start, at = list[tuple[str, str | None]](), 0, 0, 0
        while at <= len(name):
            mark = name[at : at + 1]
            depth += (mark == "(") - (mark == ")")
            level = re.match(r"\[(.*?)\](?=:|$)", name[at:], re.DOTALL) if not depth else None
            if level or not mark or (mark == ":" and not depth):
                parts.append((name[start:at], level[1] if level else None))
                start = (at := at + (level.end() if level else 0)) + 1
            at += 1
        return parts

    def _variable(self, factor: str) -> str:
        variable = variable_of(factor)
        if "quantity" in self.fit.attrs:  # an effect is named "variable: contrast"
            variable, _, contrast = factor.partition(": ")
            sides = (self.labels.get(side, side) for side in contrast.split(" vs "))
            return f"{self.labels.get(variable, variable)}: {' vs '.join(sides)}"
        plain = re.sub(r"^I\((.*)\)$", r"\1", variable).replace("np.", "").replace(" ** 2", "²")
        text = self.labels.get(factor, self.labels.get(variable, plain))
        if plain.endswith("²") and plain[:-1] in self.labels and factor not in self.labels:
            text = f"{self.labels[plain[:-1]]}, squared"
        return f"{text}, per {self.units[factor][1]}" if factor in self.units else text

    def _level(self, factor: str, level: str) -> str:
        known = self.levels.get(factor, {})
        level = level if level in known else level.removeprefix("T.")
        shown = known.get(level, level)
        for key in (f"{variable_of(factor)}: {level}", shown):
            if key in self.labels:
                return self.labels[key]
        return str(shown)

    def label(self, name: str) -> str:
        """One that stands alone."""
        if name in self.labels and name not in self.units:
            return self.labels[name]
        return " × ".join(
            self._variable(factor) + ("" if level is None else f": {self._level(factor, level)}")
            for factor, level in self._parts(name)
        )

    def form(self, label: str, fit: xr.Dataset) -> str:
        """A fit that is named for a study would read as that study's own."""
        if label in self.labels or "study" not in fit.coords or label not in fit["study"].values:
            return self.labels.get(label, label)
        return self.labels.get(COMBINED, COMBINED) if label == DEFAULT_STUDY else f"With {label}"

    def names(self, parameters: Sequence[str] | None, *, intercept: bool) -> list[str]:
        names = chosen_parameters(self.fit, parameters)
        if parameters is None and not intercept:
            return [name for name in names if name != INTERCEPT] or names
        return names

    def lines(self, names: Sequence[str]) -> list[Line]:
        """Levels go under their variable, with the reference in its place among them."""

        def heading(name: str) -> str | None:
            (factor, level), *others = self._parts(name)
            return None if others or level is None else factor

        lines, everything = [], set(self.fit["parameter"].values)
        for factor, group in groupby(names, heading):
            if factor is None:
                lines += [Line(self.label(name), name) for name in group]
                continue
            own = [
                Line(self.labels.get(n) or self._level(factor, str(self._parts(n)[0][1])), n, True)
                for n in group
            ]
            levels = list(self.levels.get(factor, ()))
            absent = [level for level in levels if f"{factor}[T.{level}]" not in everything]
            if len(absent) == 1:
                own.insert(0, Line(self._level(factor, absent[0]), None, True))
            lines += [Line(self._variable(factor)), *own]
        return lines

    def multipliers(self, names: Sequence[str]) -> Array:
        units = ([self.units.get(f, (1,))[0] for f, _ in self._parts(name)] for name in names)
        return self.log_unit * np.array([math.prod(each) for each in units])

    def intervals(self, fit: xr.Dataset, names: Sequence[str], alpha: float) -> Array:
        """(names, [lower, estimate, upper]) in the chosen units, and still as logarithms."""
        at = fit.indexes["parameter"].get_indexer(names)
        reach = critical_value(alpha, fit["df"].values[at] if "df" in fit else None)
        ends = (reach * fit["std_error"].values[at])[:, None] * [-1, 0, 1]
        return np.asarray(
            (fit["estimate"].values[at, None] + ends) * self.multipliers(names)[:, None]
        )

    def text(self, ends: Array, like: Array) -> str:
        """ "1.25 (0.98 to 1.60)", with the decimals that the interval `like` needs."""
        with np.errstate(over="ignore"):
            (lower, estimate, upper), like = (np.exp(e) if self.ratios else e for e in (ends, like))
        detail = min(like[2] - like[0], 10 * like[1] if self.ratios else math.inf)
        decimals = 1 - math.floor(math.log10(detail)) if 0 < detail < math.inf else 2
        decimals = max(decimals, 2 * self.ratios)

        def figure(x: float) -> str:
            fixed = decimals <= 6 and abs(x) < 1e7 and not (self.ratios and x < 10**-decimals)
            return format(x, f".{decimals}f" if fixed else ".2g").replace("-", "−")

        low, middle, high = map(figure, (lower, estimate, upper))
        return f"{middle} ({low} to {high})"

    @property
    def reference(self) -> str:
        return f"{int(self.ratios)} (reference)"
