"""Whatever type a column has, and whatever file it came through, the fit is the same."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import cmlekit as ck

FORMULA = "y ~ x + I(k**2) + flag + C(g)"
TYPES = {
    "x": ["float64", "Float64", "float64[pyarrow]", "object"],
    "k": ["int8", "uint8", "int64", "Int8", "int16[pyarrow]", "float32"],
    "flag": ["bool", "boolean", "int8", "float64"],
    "g": ["object", "string", "string[pyarrow]", "category"],
    "y": ["bool", "int8", "Int64", "float64"],
}
WRITERS = {
    "csv": lambda rows, path: rows.to_csv(path, index=False),
    "xlsx": lambda rows, path: rows.to_excel(path, index=False),
    "dta": lambda rows, path: rows.to_stata(path, write_index=False),
    "parquet": lambda rows, path: rows.to_parquet(path),
    "sav": pyreadstat.write_sav,
}


@pytest.fixture
def plain(rng):
    """Synthetic. The square of k does not fit in eight bits."""
    columns = {"x": rng.normal(size=300).round(3), "k": rng.integers(5, 120, 300) * 1.0}
    rows = pd.DataFrame(columns).assign(
        flag=rng.integers(0, 2, 300), g=rng.choice(list("abc"), 300)
    )
    return rows.assign(y=rng.binomial(1, 1 / (1 + np.exp(-rows["x"]))))


def assert_same_fit(rows, plain):
    peer = smf.glm(FORMULA, plain, family=sm.families.Binomial()).fit()
    fit = ck.fit(FORMULA, rows, family="binomial")
    np.testing.assert_allclose(np.sort(fit.params), np.sort(peer.params), rtol=1e-5)
    for new in (rows[:7], plain[:7]):
        np.testing.assert_allclose(fit.predict(new), peer.predict(plain[:7]), rtol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_any_mix_of_types_gives_the_same_fit(seed, plain):
    choose = np.random.default_rng(seed).choice
    assert_same_fit(
        plain.astype({name: str(choose(kinds)) for name, kinds in TYPES.items()}), plain
    )


@pytest.mark.parametrize("ending", WRITERS)
def test_any_file_gives_the_same_fit(ending, plain, tmp_path):
    WRITERS[ending](plain, path := str(tmp_path / f"rows.{ending}"))
    assert_same_fit(ck.read_table(path), plain)


@pytest.mark.usefixtures("quiet")
def test_a_labelled_column_keeps_its_codes_and_labels(plain, tmp_path):
    coded, labels = (
        plain.assign(g=plain["g"].map({"a": 1, "b": 2, "c": 5})),
        {1: "a", 2: "b", 5: "c"},
    )
    coded.to_stata(path := tmp_path / "rows.dta", write_index=False, value_labels={"g": labels})
    rows = pd.concat([(read := ck.read_table(path))[:100], read[100:].copy()])
    assert_same_fit(rows, plain)
    for condition in ("g == 5", "g == 'c'"):
        table = pd.DataFrame({"n": [900], "statistic": "mean", "variable": "y", "value": 0.5})
        fit = ck.fit("y ~ x", rows, table.assign(subgroup=condition), moments="empirical")
        same = ck.fit("y ~ x", plain, table.assign(subgroup="g == 'c'"), moments="empirical")
        np.testing.assert_allclose(fit.params, same.params)


def test_counts_of_successes_give_the_fit_of_single_trials(plain):
    counts = plain.groupby("g")["y"].agg(yes="sum", total="size").reset_index()
    fit = ck.fit("cbind(yes, total - yes) ~ g", counts, family="binomial")
    np.testing.assert_allclose(fit.bse, ck.fit("y ~ g", plain, family="binomial").bse)
    np.testing.assert_allclose(fit.predict(), counts["yes"] / counts["total"])


def test_a_statistic_in_the_formula_keeps_its_fitted_value(plain):
    fit = ck.fit("y ~ I(x - x.mean())", plain)
    np.testing.assert_allclose(fit.predict(plain[:3]), fit.predict()[:3])


def test_an_id_column_is_refused_before_memory_is_spent(plain):
    with pytest.raises(ck.CMLEError, match="Leave out an id column"):
        ck.fit("y ~ C(id)", plain.assign(id=range(300)))
