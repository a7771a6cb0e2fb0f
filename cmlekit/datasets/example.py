"""What the loaders return, and where the shipped tables are."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from cmlekit.aggregate import AggregateData
from cmlekit.comparison import Comparison
from cmlekit.describe.formulas import INTERCEPT
from cmlekit.errors import CMLEError
from cmlekit.show.sheet import Sheet, Tabular
from cmlekit.show.tables import SYNTHETIC


def shipped(name: str) -> Path:
    """A wheel holds the tables inside the package; a checkout holds them in datasets/."""
    here = Path(__file__).parent
    folder = here / "tables" if (here / "tables").is_dir() else here.parents[1] / "datasets"
    return folder / name


def published_results(name: str) -> pd.DataFrame:
    return pd.read_csv(shipped(name), index_col=["form", "parameter"])


@dataclass(frozen=True, repr=False, eq=False)
class Example(Tabular):
    """`published` holds the paper's results as printed, for a standardised outcome.

    `dropped` counts the rows of a file that were left out, by reason.
    """

    data: pd.DataFrame
    summaries: AggregateData
    formula: str
    shift: str
    published: pd.DataFrame
    synthetic: bool
    dropped: dict[str, int]
    _outcome_scale: tuple[float, float]
    _covariate_units: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Results read this mark, and label themselves.
        self.data.attrs["synthetic"] = self.synthetic

    def beside_published(self, comparison: Comparison) -> pd.DataFrame:
        """A comparison fitted with `formula`, on the paper's scale, beside its printed results."""
        if comparison.dataset.attrs["formula"] != self.formula:
            raise CMLEError(f"Fit the comparison with the example's formula, {self.formula!r}.")
        ours = comparison.to_frame()[list(self.published.columns)]
        names, (centre, scale) = ours.index.get_level_values("parameter"), self._outcome_scale
        ours["estimate"] -= centre * (names == INTERCEPT)
        for column in ("estimate", "std_error"):
            ours[column] *= [self._covariate_units.get(name, 1.0) / scale for name in names]
        label = "synthetic rows" if self.synthetic else "cmlekit"
        both = pd.concat({"paper": self.published, label: ours}, axis=1, join="inner")
        return both.swaplevel(axis=1)[list(self.published.columns)]

    def _sheet(self) -> Sheet:
        rows = [
            ["formula", self.formula],
            ["shift", self.shift],
            ["data", f"{len(self.data)} rows"],
            ["summaries", f"{len(self.summaries)} from {', '.join(self.summaries.studies)}"],
            *([f"dropped: {reason}", str(count)] for reason, count in self.dropped.items()),
        ]
        return Sheet("Example", ["item", "value"], rows, [SYNTHETIC] * self.synthetic, labels=2)


def drop_in_turn(
    rows: pd.DataFrame, reasons: "dict[str, pd.Series[bool]]"
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The rows that no reason excludes, and how many each was the first to exclude."""
    kept, dropped = pd.Series(True, rows.index), {}
    for reason, excluded in reasons.items():
        if count := int((kept & excluded).sum()):
            dropped[reason] = count
        kept &= ~excluded
    return rows[kept].reset_index(drop=True), dropped
