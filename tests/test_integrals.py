"""The tilted partial moments, and every derivative built on them."""

import numpy as np
import pytest
from helpers import FAMILIES, internals, summaries
from scipy import integrate, special, stats

import cmlekit as ck
from cmlekit.estimate import families
from cmlekit.estimate.chebyshev import interpolated
from cmlekit.estimate.incomplete_gamma import incomplete_gamma
from cmlekit.estimate.integrals import ClosedForm, Quadrature, Request
from cmlekit.estimate.rows import Rows
from cmlekit.estimate.sums import sum_rows
from validation import designs

LAWS = {
    "gaussian": lambda eta: stats.norm(eta, 0.6**0.5),
    "binomial": lambda eta: stats.bernoulli(special.expit(eta)),
    "poisson": lambda eta: stats.poisson(np.exp(eta)),
    "gamma": lambda eta: stats.gamma(1 / 0.6, scale=0.6 * np.exp(eta)),
}


def integrals(law, predictors, theta, cuts):
    size = len(predictors)
    rows = Rows(np.array([predictors]), np.zeros(size), np.zeros(size), np.ones(size), {})
    beta = np.array([1.0] + [np.log(0.6)] * (not law.family.discrete))
    return law.prepare(rows, Request(beta, np.array(theta), np.array(cuts), np.arange(5), 3, True))(
        rows
    )


@pytest.mark.parametrize("theta", [-0.4, 0.2])
@pytest.mark.parametrize("name", FAMILIES)
def test_closed_forms_equal_scipy_quadrature(name, theta):
    family, cuts, law = families.FAMILIES[name], [0.0, 2.0], LAWS[name](0.7)
    result = integrals(ClosedForm(family, 1.0), [0.7], [theta], cuts)

    def moment(power, cut):
        if family.discrete:
            y = np.arange(min(cut, 200) + 1)
            return np.sum(y**power * np.exp(theta * y) * law.pmf(y))
        low = max(law.support()[0], -30)
        return integrate.quad(
            lambda y: y**power * np.exp(theta * y) * law.pdf(y),
            low,
            min(cut, 150),
            points=[min(cut, 1)],
        )[0]

    expected = [[moment(power, cut) for cut in (*cuts, np.inf)] for power in range(5)]
    np.testing.assert_allclose(
        result.value[..., 0] * np.exp(result.log_mass), expected, 1e-7, 1e-10
    )


@pytest.mark.parametrize("size", [5, 3000])
@pytest.mark.parametrize("name", FAMILIES)
def test_closed_forms_equal_our_quadrature(name, size):
    family, arguments = families.FAMILIES[name], (np.linspace(-1, 1.2, size), [0.15], [1.0, 3.0])
    closed = integrals(ClosedForm(family, 1.0), *arguments)
    numerical = integrals(Quadrature(family, 1, lambda y: y[None], lambda y: y), *arguments)
    for field, exact, approximate in zip(closed._fields, closed, numerical, strict=True):
        if exact is not None:
            np.testing.assert_allclose(approximate, exact, 1e-6, 1e-7, err_msg=field)


def test_a_tilt_that_does_not_integrate_is_refused():
    with pytest.raises(families.NotIntegrable):
        integrals(ClosedForm(families.FAMILIES["gamma"], 1.0), [1.0], [0.7], [1.0])
    squared = Quadrature(families.FAMILIES["gaussian"], 1, lambda y: y[None] ** 2, lambda y: y)
    with pytest.raises(families.NotIntegrable):
        integrals(squared, [1.0], [1.0], [1.0])


@pytest.mark.parametrize("shape", [0.5, 3.0, 400.0])
def test_the_tabulated_incomplete_gamma_equals_scipys(shape):
    log_z = np.log(shape) + np.linspace(-12, 4, 9000)
    np.testing.assert_allclose(
        incomplete_gamma(shape, log_z), special.gammainc(shape, np.exp(log_z)), atol=1e-10
    )


def test_a_rough_function_is_not_interpolated():
    def rough(x):
        return [np.abs(x)]

    assert interpolated(rough, -1, 1, 1000) is rough


SHIFTS = [None, "x1 + x2", "y", "x1 + y + I(y**2)"]


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("shift", SHIFTS)
@pytest.mark.parametrize("family", FAMILIES)
def test_analytic_derivatives_equal_numerical_ones(family, shift, rng):
    if family == "binomial" and shift == SHIFTS[-1]:
        shift = "x1 + y"
    external = designs.draw(rng, 3000, family)
    table = ck.summarize(external, "y", ["x1", "x2"], forms=["X|Y quartile", "X", "Y"])
    table += summaries(("sd", "y", "x2 == 1", external.query("x2 == 1")["y"].std()), n=3000)
    table += summaries(("coefficient", "x1", "", -0.5), n=3000, model="y ~ x1")
    fit = ck.fit(designs.FORMULA, designs.draw(rng, 150, family), table, family=family, shift=shift)
    problem, system = internals(fit)
    point = system.point._replace(shift=np.full(len(system.point.shift), -0.05))
    sums = sum_rows(problem, point)
    for field, analytic in (
        ("beta", sums.by_beta),
        ("values", sums.by_quantity),
        ("shift", sums.by_shift),
    ):
        for column, step in enumerate(1e-5 * np.eye(analytic.shape[1])):
            up, down = (point._replace(**{field: getattr(point, field) + s}) for s in (step, -step))
            numerical = (sum_rows(problem, up).mean - sum_rows(problem, down).mean) / 2e-5
            np.testing.assert_allclose(analytic[:, column], numerical, 1e-5, 1e-6, err_msg=field)
