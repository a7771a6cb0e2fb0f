"""What release 8c80a39 promised: its signatures, and its numbers on synthetic data."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest

import cmlekit as ck
from validation import designs

RELEASED = Path(__file__).parent / "stored" / "released.json"
CASES = {
    "plain": {},
    "iterated": {"method": "iterated", "shift": "x1"},
    "empirical": {"moments": "empirical", "shift": "x1 + x2"},
    "curved": {"shift": "y + I(y**2)"},
    "binomial": {"family": "binomial", "shift": "x1 + y"},
    "poisson": {"family": "poisson", "moments": "empirical", "method": "iterated"},
    "gamma": {"family": "gamma", "shift": "x2"},
}


def public_signatures():
    """By dotted name: each parameter as [name, kind, default], or None for an attribute."""

    def parameters(thing):
        if not callable(thing):
            return None
        listed = inspect.signature(thing).parameters.values()
        return [[p.name, p.kind.name, repr(p.default)] for p in listed]

    found = {}
    for module in (ck, ck.datasets):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(thing):
                found[path] = parameters(thing)
            elif inspect.isclass(thing) and not issubclass(thing, Exception):
                members = (member for member in dir(thing) if not member.startswith("_"))
                found |= {f"{path}.{m}": parameters(getattr(thing, m)) for m in members}
    return found


def pinned_fit(name):
    rng, family = np.random.default_rng(9), CASES[name].get("family", "gaussian")
    rows, external = (designs.draw(rng, size, family) for size in (400, 2000))
    forms = ["X", "Y", "X|Y quartile" if family in ("gaussian", "gamma") else "Y|X"]
    table = ck.summarize(external, "y", ["x1", "x2"], forms=forms, decimals=3)
    return ck.fit(designs.FORMULA, rows, table, **CASES[name])


def test_released_calls_still_bind():
    today = public_signatures()
    for name, before in json.loads(RELEASED.read_text())["signatures"].items():
        now = today[name]
        if before is None:
            continue
        # An argument that was required may gain a default.
        required = {p[0]: p[2] for p in before if p[2] == repr(inspect.Parameter.empty)}
        now = [[p[0], p[1], required.get(p[0], p[2])] for p in now]
        positional = [p for p in before if p[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert all(p in now for p in before), name
        added = [p for p in now if p not in before and not p[1].startswith("VAR")]
        assert all(p[2] != repr(inspect.Parameter.empty) for p in added), name


@pytest.mark.parametrize("name", CASES)
def test_released_settings_keep_their_numbers(name, quiet):
    fit, before = pinned_fit(name), json.loads(RELEASED.read_text())["results"][name]
    np.testing.assert_allclose(fit.params, before["params"], rtol=1e-6)
    np.testing.assert_allclose(fit.bse, before["bse"], rtol=1e-6)
    assert fit.compatibility.statistic == pytest.approx(before["statistic"], rel=1e-6)
