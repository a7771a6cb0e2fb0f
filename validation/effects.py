"""Coverage of marginal effects, on synthetic trials with an effect modifier and a shifted study."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import cmlekit as ck
from validation.publish import publish

FORMULA = "y ~ treat * x1 + x2"
OURS, THEIRS = (0.0, 0.4), (0.5, 0.6)
SETTINGS = {
    "one-step, baseline means": ("X", {"shift": "x1 + x2"}),
    "robust, baseline means": ("X", {"method": "robust"}),
    "one-step, Table 1 by outcome": ("table", {"shift": "x1 + x2 + y"}),
    "robust, Table 1 by outcome": ("table", {"method": "robust"}),
}


def risk(x1: np.ndarray, x2: np.ndarray | float, arm: str) -> np.ndarray:
    """Arm A is ours and B the study's. C is the common one."""
    effect = {"A": -0.5 - 0.7 * x1, "B": -0.3 - 0.4 * x1, "C": 0.0}[arm]
    return special.expit(-0.3 + 0.6 * x1 + 0.5 * x2 + effect)


def true_risk(people: tuple[float, float], arm: str) -> float:
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    by_x2 = [weights @ risk(people[0] + nodes, x2, arm) / weights.sum() for x2 in (0.0, 1.0)]
    return float(np.dot(by_x2, [1 - people[1], people[1]]))


def trial(rng: np.random.Generator, n: int, people: tuple[float, float], arm: str) -> pd.DataFrame:
    x1, x2 = rng.normal(people[0], 1, n), rng.binomial(1, people[1], n) * 1.0
    treat = rng.binomial(1, 0.5, n)
    y = rng.binomial(1, np.where(treat, risk(x1, x2, arm), risk(x1, x2, "C")))
    return pd.DataFrame({"y": y, "treat": treat, "x1": x1, "x2": x2})


def covered(
    seed: int, form: str, options: dict[str, str], n: int = 400, size: int = 800
) -> list[bool]:
    """The risk difference here and in the study, and A against B."""
    rng = np.random.default_rng([13, seed])
    ours, theirs = trial(rng, n, OURS, "A"), trial(rng, size, THEIRS, "B" if form == "X" else "A")
    table = ck.summarize(theirs, "y", ["x1", "x2"], forms=["X"], study="Trial")
    if form == "table":
        rows = [("mean", "y", "", theirs["y"].mean())] + [
            ("mean", name, f"y == {y}", group[name].mean())
            for y, group in theirs.groupby("y")
            for name in ("treat", "x1", "x2")
        ]
        frame = pd.DataFrame(rows, columns=["statistic", "variable", "subgroup", "value"])
        table = ck.read_summaries(frame.assign(study="Trial", n=size))
    arms = theirs.groupby("treat")["y"].agg(["mean", "sem"])
    published, reach = arms["mean"].diff().iloc[1], 1.96 * np.hypot(*arms["sem"])
    versus = (published, published - reach, published + reach)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ck.CMLEWarning)
        fit = ck.fit(FORMULA, ours, table, family="binomial", **options)
        effects = fit.effect("treat"), fit.effect("treat", population="Trial", versus=versus)
    found = pd.concat([effect.to_frame() for effect in effects])
    pairs = ((OURS, "C"), (THEIRS, "C"), (THEIRS, "B"))
    truth = [true_risk(people, "A") - true_risk(people, other) for people, other in pairs]
    return ((found["lower"] < truth) & (truth < found["upper"])).tolist()


def main(draws: int = 1000) -> None:
    rows = []
    for name, (form, options) in SETTINGS.items():
        hits = Parallel(-1)(delayed(covered)(seed, form, options) for seed in range(draws))
        cells = [f"{100 * share:.1f}" for share in np.mean(hits, axis=0)]
        # A study that is tabulated by outcome had our two arms, so there is no B to compare.
        rows.append([name, *cells[:2], cells[2] if form == "X" else ""])
    columns = ["", "our population", "the study's", "anchored"]
    publish("effects", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    main()
