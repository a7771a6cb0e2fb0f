"""The claims of the paper's Section 5, each judged by a rule on the simulated figures."""

import numpy as np
import pandas as pd
import xarray as xr

from validation.publish import listed, span

MEDIAN, QUARTILE, THREE = "X|Y median", "X|Y quartile", "Y|X 3"
# Efficiencies closer than this count as a tie.
TIE = 1.03


def _verdict(*holds: object) -> str:
    flat = np.concatenate([np.ravel(each) for each in holds])
    return "held" if flat.all() else "held in part" if flat.any() else "did not hold"


def _ratio(result: xr.Dataset, form: str, other: str) -> np.ndarray:
    """By coefficient, the geometric mean over the sizes of one efficiency over another."""
    logs = np.log(result["relative_efficiency"])
    return np.exp((logs.sel(form=form) - logs.sel(form=other)).mean("n")).values


def _bias_claim(*results: xr.Dataset) -> tuple[str, str]:
    first, last = (max(abs(r["bias"].isel(n=end)).max().item() for r in results) for end in (0, -1))
    worst = max(abs(r["bias"] / r["sd"]).max().item() for r in results)
    evidence = (
        f"largest bias {first:.3f} at n = 100 and {last:.3f} at 1600; at most {worst:.2f} SDs"
    )
    return _verdict(last < first, worst < 0.25), evidence


def _no_shift(result: xr.Dataset, by_size: xr.Dataset) -> dict[str, tuple[str, str]]:
    efficiency = result["relative_efficiency"]
    steps = np.array([_ratio(result, f"Y|X {k + 1}", f"Y|X {k}") for k in (1, 2)])
    finer, across = _ratio(result, QUARTILE, MEDIAN), _ratio(result, QUARTILE, THREE)
    largest = by_size["relative_efficiency"].sel(n=400, parameter="x2").isel(n_external=-1)
    rival = largest.drop_sel(form=QUARTILE)
    return {
        "Biases are near zero and shrink with n": _bias_claim(result),
        "The CMLE typically has a smaller SD than the MLE": (
            _verdict((efficiency > TIE).mean() > 0.5, efficiency.min() > 1 / TIE),
            f"efficiencies {span(efficiency)}",
        ),
        "More subgroup means of Y give more efficiency": (
            _verdict(steps > 1 / TIE, steps.max(axis=1) > TIE),
            f"2 over 1: {listed(steps[0])}; 3 over 2: {listed(steps[1])}",
        ),
        "Quartiles beat the median": (_verdict(finer > TIE), f"ratio {listed(finer)}"),
        "Quartiles beat three subgroup means, except for the binary covariate": (
            _verdict(across[:2] > TIE, across[2] < TIE),
            f"ratio {listed(across)}",
        ),
        "At n = 400 and large N, quartiles end up best for the binary covariate too": (
            _verdict(largest.sel(form=QUARTILE) > TIE * rival.max()),
            f"at N = 4000: {largest.sel(form=QUARTILE):.2f}, "
            f"and {rival.max():.2f} for {rival.idxmax().item()}",
        ),
    }


def _under_shift(covariate: xr.Dataset, prior: xr.Dataset) -> dict[str, tuple[str, str]]:
    alone, both = prior.sel(form="X alone"), (covariate, prior.drop_sel(form="X alone"))
    of_x = [result["relative_efficiency"].sel(form="X") for result in both]
    bias = abs(alone["bias"] / alone["sd"]).max()

    def ratios(form: str, other: str, least: int = 0) -> np.ndarray:
        return np.array([_ratio(result.sel(n=slice(least, None)), form, other) for result in both])

    def shown(values: np.ndarray) -> str:
        return f"{listed(values[0])} (covariate); {listed(values[1])} (prior)"

    across, over_mean = (
        ratios(QUARTILE, THREE),
        np.minimum(ratios(QUARTILE, "Y"), ratios(THREE, "Y")),
    )
    finer, more = ratios(QUARTILE, MEDIAN, 800), ratios(THREE, "Y|X 2", 800)
    return {
        "Covariate means add nothing under covariate shift, and little under prior shift": (
            _verdict(abs(of_x[0] - 1) < 1e-6, alone["relative_efficiency"] < 1.25),
            f"efficiencies {span(of_x[0])}; {span(alone['relative_efficiency'])}",
        ),
        "Under shift, most biases are near zero and shrink with n": _bias_claim(*both),
        "Covariate means give substantial bias under prior shift": (
            _verdict(bias > 0.25),
            f"at most {bias:.2f} SDs, with coverage {span(100 * alone['coverage'], '.1f')}%",
        ),
        "Under shift, the two kinds of subgroup mean are comparable": (
            _verdict(abs(np.log(across)) < np.log(1.25)),
            f"quartiles over three subgroups: {shown(across)}",
        ),
        "Under shift, both beat the outcome's mean": (
            _verdict(over_mean > TIE),
            f"the lesser ratio: {shown(over_mean)}",
        ),
        "From n = 800, quartiles and three subgroups lead their kinds": (
            _verdict(finer > 1 / TIE, more > 1 / TIE),
            f"quartiles over median: {shown(finer)}. 3 over 2: {shown(more)}",
        ),
        "Under shift, quartiles beat three subgroups for the continuous covariate": (
            _verdict(across[:, 1] > TIE),
            f"ratio {across[0, 1]:.2f} (covariate); {across[1, 1]:.2f} (prior)",
        ),
    }


def claims(results: dict[str, xr.Dataset]) -> pd.DataFrame:
    judged = _no_shift(results["none"], results["external"])
    judged |= _under_shift(results["covariate"], results["prior"])
    rows = [(claim, *judgement) for claim, judgement in judged.items()]
    return pd.DataFrame(rows, columns=["claim", "verdict", "evidence, for β₀, β₁, β₂"])
