"""One state of the panel's controls: the fits that it gives, and the call that gives the same."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cmlekit.aggregate import AggregateData
from cmlekit.api import compare, diagnose, split_table
from cmlekit.assemble.settings import ShiftArgument
from cmlekit.comparison import Comparison
from cmlekit.diagnostics import Diagnostics
from cmlekit.errors import CMLEError, CMLEWarning
from cmlekit.label.datasets import BASELINE


@dataclass
class Outcome:
    """`comparison` is None where the setting cannot be fitted, and `problem` then says why."""

    comparison: Comparison | None = None
    diagnostics: dict[str, Diagnostics] = field(default_factory=dict)
    problem: str = ""
    notes: list[str] = field(default_factory=list)

    @property
    def effective_rows(self) -> float | None:
        """Our rows over their design effect, if a robust fit was made."""
        fitted = (fit._fitted for fit in (self.comparison or {}).values())
        drifts = (each[1].drift for each in fitted if each and each[1].drift)
        return next((drift.n / drift.found.design_effect for drift in drifts if drift), None)


@dataclass(frozen=True)
class Setting:
    """`dropped` numbers the unticked rows of `summaries`; `sizes` holds the changed study sizes.

    `source` is the code that gives `summaries`.
    """

    formula: str
    data: pd.DataFrame
    summaries: AggregateData
    dropped: list[int]
    sizes: dict[str, float]
    shifts: dict[str, str | None]
    options: dict[str, Any]
    source: str = "summaries"

    @property
    def table(self) -> AggregateData:
        table = self.summaries.drop(self.dropped)
        for study, size in self._sizes().items():
            table = table.with_size(size, study)
        return table

    def _sizes(self) -> dict[str, float]:
        studies = self.summaries.drop(self.dropped).studies
        return {study: size for study, size in self.sizes.items() if study in studies}

    def _arguments(self, table: AggregateData) -> dict[str, Any]:
        shifts = {study: self.shifts[study] for study in table.studies}
        shift: ShiftArgument = shifts
        if len(set(shifts.values())) < 2:
            shift = next(iter(shifts.values()), None)
        return {
            "shift": shift if self.options["method"] == "robust" else shift or None,
            **self.options,
        }

    @property
    def code(self) -> str:
        table = self.source + f".drop({self.dropped})" * bool(self.dropped)
        table += "".join(
            f".with_size({size:.10g}, {study!r})" for study, size in self._sizes().items()
        )
        options = [f"{name}={value!r}" for name, value in self._arguments(self.table).items()]
        options = [option.replace("=inf", "=float('inf')") for option in options]
        arguments = [repr(self.formula), "data", table, ", ".join(options)]
        return "ck.compare(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")"

    def run(self) -> Outcome:
        table, outcome = self.table, Outcome()
        if not len(table):
            return Outcome(problem="No summary is ticked. Paste a table, or tick at least one.")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CMLEWarning)
            try:
                outcome.comparison = compare(
                    self.formula, self.data, table, **self._arguments(table)
                )
                fits = outcome.comparison.items()
                outcome.diagnostics = {
                    label: fit.diagnose() for label, fit in fits if label != BASELINE
                }
            except CMLEError as error:
                outcome.problem = str(error)
                outcome.diagnostics = self._diagnose_each(table)
        # The other warnings are those of single fits, and the diagnostics repeat them.
        messages = dict.fromkeys(str(warning.message) for warning in caught)
        outcome.notes = [message for message in messages if message.startswith("Dropped")]
        return outcome

    def _diagnose_each(self, table: AggregateData) -> dict[str, Diagnostics]:
        try:
            return {
                label: diagnose(self.formula, self.data, part, **self._arguments(part))
                for label, part in split_table(table).items()
            }
        except CMLEError:  # the model itself is at fault, and the first error says how
            return {}
