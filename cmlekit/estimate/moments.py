"""The two kinds of moments: ψ integrates over the fitted f(y|x), or takes the observed outcome."""

from collections.abc import Sequence

from cmlekit.estimate.cox import partial_likelihood
from cmlekit.estimate.families import Cox, Family
from cmlekit.estimate.glm import Likelihood, sandwich_likelihood, trusted_likelihood
from cmlekit.estimate.rows import Array, Rows


class ModelMoments:
    """The paper's. ψ depends on β and on the covariates, and not on a row's outcome."""

    name = "model"
    integrated = True

    def modelled(self, outcomes: Sequence[str]) -> Sequence[str]:
        """The columns whose values come from f(y|x) and not from the rows."""
        return outcomes

    def fit(self, family: Family, rows: Rows) -> Likelihood:
        return trusted_likelihood(family, rows)

    def variance_from_beta(self, by_beta: Array, sensitivity: Array) -> Array | float:
        """D I⁻¹ Dᵀ, which the error of β̃ adds to that of ψ̄."""
        return by_beta @ sensitivity


class EmpiricalMoments:
    """The outcome is a column like any other, and the model is only a score equation."""

    name = "empirical"
    integrated = False

    def modelled(self, outcomes: Sequence[str]) -> Sequence[str]:
        return ()

    def fit(self, family: Family, rows: Rows) -> Likelihood:
        if isinstance(family, Cox) and family.risk:
            return partial_likelihood(family.risk, rows)
        return sandwich_likelihood(family, rows)

    def variance_from_beta(self, by_beta: Array, sensitivity: Array) -> Array | float:
        return 0.0


Moments = ModelMoments | EmpiricalMoments
MOMENTS: dict[str, Moments] = {"model": ModelMoments(), "empirical": EmpiricalMoments()}
