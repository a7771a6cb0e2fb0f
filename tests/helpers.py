import numpy as np
import pandas as pd

import cmlekit as ck

FAMILIES = ["gaussian", "binomial", "poisson", "gamma"]


def summaries(*rows, n=1000, **columns):
    """From (statistic, variable, subgroup, value) tuples."""
    frame = pd.DataFrame(rows, columns=["statistic", "variable", "subgroup", "value"])
    return ck.read_summaries(frame.assign(n=n, **columns))


def assert_same_fit(first, second, tolerance=1e-6):
    """The tolerance is in standard errors."""
    np.testing.assert_allclose(
        (first.params.values - second.params.values) / first.bse, 0, atol=tolerance
    )
    np.testing.assert_allclose(first.bse, second.bse, rtol=tolerance)
    assert first.compatibility.df == second.compatibility.df


def statuses(diagnostics):
    return diagnostics.to_frame()["status"].to_dict()


def internals(fit):
    """The problem, and its linearisation at the start."""
    analysis = fit._fitted[0]
    return analysis.problem, analysis.start.system
