"""The choices that every entry point takes, checked once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from cmlekit.errors import CMLEError, require_choice, suggest
from cmlekit.estimate.families import FAMILIES
from cmlekit.estimate.moments import MOMENTS

METHODS = ("one-step", "iterated", "robust")

ShiftArgument = str | Mapping[str, str | None] | None
SharedArgument = Mapping[Any, Any] | None
# By study. None leaves the choice to the robust method.
Shifts = Mapping[str, str | None]


@dataclass(frozen=True)
class Settings:
    """As `fit` describes them. `moments` becomes "empirical" where another choice implies it."""

    family: str = "gaussian"
    shift: ShiftArgument = None
    method: str = "one-step"
    moments: str = "model"
    drift: float | str = "auto"
    weights: str | None = None
    cluster: str | None = None
    strata: str | None = None
    shared: SharedArgument = None

    def __post_init__(self) -> None:
        require_choice("family", self.family, FAMILIES)
        require_choice("method", self.method, METHODS)
        require_choice("moments", self.moments, MOMENTS)
        self._check_drift()
        for argument, name in self.design.items():
            if not isinstance(name, str):
                raise CMLEError(
                    f"{argument} must name a column of the data, not be a {type(name).__name__}. "
                    f"Add it with data.assign(name=...), and give {argument}='name'."
                )
        if not isinstance(self.shared, Mapping | None):
            raise CMLEError(
                "shared is a dict: {'Cohort': True} if all our rows are in that study, a column's "
                "name if some are, or {('A', 'B'): 1000} for people whom two studies share."
            )
        beyond = [*self.design, *["shared"] * bool(self.rows_shared)]
        if self.robust or beyond:
            object.__setattr__(self, "moments", "empirical")
        beyond += ["family='cox'"] * FAMILIES[self.family].censored
        if beyond and self.method == "iterated":
            raise CMLEError(
                f"method='iterated' is not supported with {' or '.join(beyond)}. Use "
                "method='one-step', which agrees with it in large samples, or 'robust'."
            )

    def _check_drift(self) -> None:
        drift = self.drift
        if isinstance(drift, str) and drift == "auto":
            return
        if isinstance(drift, bool) or not isinstance(drift, Real) or not 0 <= drift <= math.inf:
            raise CMLEError(f"drift is 'auto' or a number from 0 up, not {drift!r}.")
        if drift and not self.robust:
            raise CMLEError(f"drift={drift!r} needs method='robust'. The others trust the table.")

    @property
    def robust(self) -> bool:
        return self.method == "robust"

    @property
    def design(self) -> dict[str, str]:
        """The columns that say how the rows were drawn, by argument."""
        given = {"weights": self.weights, "cluster": self.cluster, "strata": self.strata}
        return {argument: name for argument, name in given.items() if name is not None}

    @property
    def rows_shared(self) -> dict[str, Any]:
        """By study: True, or the column that marks those of our rows that are in it."""
        given = (self.shared or {}).items()
        return {str(key): v for key, v in given if not isinstance(key, tuple) and v is not False}

    @property
    def pairs_shared(self) -> dict[tuple[Any, ...], Any]:
        return {key: v for key, v in (self.shared or {}).items() if isinstance(key, tuple)}

    def shifts(self, studies: Sequence[str]) -> Shifts:
        """Each study's shift. With no studies there is nothing to check it against."""
        if not studies:
            return {}
        given = (
            self.shift if isinstance(self.shift, Mapping) else dict.fromkeys(studies, self.shift)
        )
        shifts: dict[str, str | None] = dict.fromkeys(studies, None if self.robust else "")
        for study, formula in given.items():
            if str(study) not in studies:
                raise CMLEError(
                    f"The shift names no study {study!r}. {suggest(str(study), studies)}"
                )
            if not isinstance(formula, str | None):
                raise CMLEError(
                    f"A shift is a formula such as 'age + sex', or a dict of one per study, "
                    f"not {formula!r}."
                )
            if formula is not None:
                shifts[str(study)] = formula.strip()
        for key in self.shared or ():
            for study in key if isinstance(key, tuple) else [key]:
                if str(study) not in studies:
                    raise CMLEError(
                        f"shared names no study {study!r}. {suggest(str(study), studies)}"
                    )
        return shifts
