"""Bias and coverage in every family under every shift."""

import pandas as pd

import cmlekit as ck
from validation import designs
from validation.publish import publish, span

CURVED = {"gaussian": "I(y**2)", "poisson": "np.log1p(y)", "gamma": "np.log(y)"}


def cases(family: str) -> dict[str, dict[str, float]]:
    shifts = designs.true_shifts(family)
    if family in CURVED:
        shifts[f"y + {CURVED[family]}"] = shifts["prior"] | {CURVED[family]: -0.1}
    return shifts


def run(family: str, shift: dict[str, float], replications: int, **options: object) -> object:
    return ck.simulate(
        designs.FORMULA,
        designs.covariates,
        coefficients=designs.BETA,
        dispersion=designs.DISPERSION[family],
        family=family,
        n=500,
        n_external=2000,
        forms=["X|Y quartile", "Y|X"],
        true_shift=shift,
        replications=replications,
        progress=False,
        **options,
    ).drop_sel(form="IPD only")


def main() -> None:
    rows = []
    for family in designs.DISPERSION:
        for name, shift in cases(family).items():
            result = run(family, shift, 1000, n_jobs=-1)
            rows.append(
                {
                    "family": family,
                    "shift": name,
                    "largest bias / SE": f"{abs(result.bias / result.std_error).max():.2f}",
                    **{
                        f"coverage, {form} (%)": span(100 * result.coverage.sel(form=form), ".1f")
                        for form in result.form.values
                    },
                    "efficiency": span(result.relative_efficiency),
                    "warned (%)": f"{result.warned.mean() / 10:.1f}",
                    "failed": int(result.failed.sum()),
                }
            )
    publish("coverage", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
