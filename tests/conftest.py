import warnings

import matplotlib
import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import cmlekit as ck
from validation import designs

matplotlib.use("agg")
threadpool_limits(1)
settings.register_profile(
    "seeded", derandomize=True, database=None, max_examples=150, deadline=2000
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture
def rows(rng):
    return designs.draw(rng, 400)


@pytest.fixture
def table(rng):
    return ck.summarize(designs.draw(rng, 2000), "y", ["x1", "x2"])


@pytest.fixture
def quartiles(table):
    return table.select("X|Y quartile")


@pytest.fixture(scope="session")
def shared():
    if not designs.SHARED.is_dir():
        pytest.skip(
            "the real data is not distributed with cmlekit, and is not beside this checkout"
        )
    return designs.SHARED


@pytest.fixture(scope="session")
def nlsy(shared):
    return ck.datasets.load_nlsy(designs.NLSY)


@pytest.fixture
def quiet():
    """For fits that rightly warn, in tests of something else."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ck.CMLEWarning)
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
