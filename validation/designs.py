"""The paper's simulation design, in all four families. The tests use it too."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

FORMULA = "y ~ x1 + x2"
BETA = np.array([0.5, -0.5, 0.5])
DISPERSION = {"gaussian": 1.0, "binomial": 1.0, "poisson": 1.0, "gamma": 0.25}
SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
NLSY = SHARED / "nlsy" / "nlsy97_2019_merged.csv"

# A positive tilt of a gamma outcome does not integrate when the covariates are unbounded.
OUTCOME_TILT = {"gaussian": 0.5, "binomial": 0.5, "poisson": 0.1, "gamma": -0.2}


def true_shifts(family: str = "gaussian") -> dict[str, dict[str, float]]:
    of_x, of_y = {"x1": 0.5, "x2": 0.5}, {"y": OUTCOME_TILT[family]}
    return {"none": {}, "covariate": of_x, "prior": of_y, "both": of_x | of_y}


def covariates(rng: np.random.Generator, size: int) -> pd.DataFrame:
    return pd.DataFrame({"x1": rng.normal(size=size), "x2": 1.0 * (rng.random(size) < 0.6)})


def draw(rng: np.random.Generator, size: int, family: str = "gaussian") -> pd.DataFrame:
    rows = covariates(rng, size)
    predictor = (BETA[0] + BETA[1] * rows["x1"] + BETA[2] * rows["x2"]).to_numpy()
    samplers = {
        "gaussian": lambda: rng.normal(predictor),
        "binomial": lambda: rng.binomial(1, special.expit(predictor)),
        "poisson": lambda: rng.poisson(np.exp(predictor)),
        "gamma": lambda: rng.gamma(4, np.exp(predictor) / 4),
    }
    return rows.assign(y=1.0 * samplers[family]())


def _tilted(shift: dict[str, float]) -> tuple[float, float, float]:
    """Under a linear tilt the Gaussian design keeps its shape: E x1, P(x2 = 1), and E ε."""
    of_y = shift.get("y", 0.0)
    odds = special.logit(0.6) + shift.get("x2", 0.0) + of_y * BETA[2]
    return shift.get("x1", 0.0) + of_y * BETA[1], special.expit(odds), of_y


def draw_shifted(rng: np.random.Generator, size: int, shift: dict[str, float]) -> pd.DataFrame:
    """Exact draws from the shifted Gaussian design, with no help from cmlekit."""
    mean, share, noise = _tilted(shift)
    x1, x2 = rng.normal(mean, size=size), 1.0 * (rng.random(size) < share)
    y = BETA[0] + BETA[1] * x1 + BETA[2] * x2 + rng.normal(noise, size=size)
    return pd.DataFrame({"x1": x1, "x2": x2, "y": y})


def outcome_quantile(p: float, shift: dict[str, float]) -> float:
    mean, share, noise = _tilted(shift)
    centres = BETA[0] + BETA[1] * mean + noise + BETA[2] * np.arange(2)

    def excess(y: float) -> float:
        return special.ndtr((y - centres) / np.hypot(1, BETA[1])) @ [1 - share, share] - p

    return round(optimize.brentq(excess, -20, 20), 6)


def means(*pairs: tuple[str, str]) -> pd.DataFrame:
    return pd.DataFrame(pairs, columns=["variable", "subgroup"]).assign(statistic="mean")


def paper_forms(shift: dict[str, float] | None = None) -> dict[str, pd.DataFrame]:
    """The paper's six forms, with the cuts fixed at the external population's quantiles."""
    a, b, c = (outcome_quantile(p, shift or {}) for p in (0.25, 0.5, 0.75))
    halves = [f"y <= {b}", f"y > {b}"]
    quarters = [f"y <= {a}", f"{a} < y <= {b}", f"{b} < y <= {c}", f"y > {c}"]
    groups = [("y", group) for group in ("-1 < x1 <= 1", "x2 == 1", "x2 == 0")]
    return {
        "Y": means(("y", "")),
        "X|Y median": means(*((x, group) for x in ("x1", "x2") for group in halves)),
        "X|Y quartile": means(*((x, group) for x in ("x1", "x2") for group in quarters)),
        **{f"Y|X {count}": means(*groups[:count]) for count in (1, 2, 3)},
    }


def fill(form: pd.DataFrame, rows: pd.DataFrame, marginals: object = ()) -> pd.DataFrame:
    """A form's values by plain pandas, with the overall means of `marginals`."""
    table = pd.concat([form, means(*((name, "") for name in marginals))]).drop_duplicates()
    masks = {group: rows.eval(group, engine="python") for group in set(table["subgroup"]) if group}
    values = [
        (rows[name][masks[group]] if group else rows[name]).mean()
        for name, group in zip(table["variable"], table["subgroup"], strict=True)
    ]
    return table.assign(n=len(rows), value=values).reset_index(drop=True)
