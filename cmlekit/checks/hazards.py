"""Are the hazards proportional? Grambsch and Therneau's score test, as in R's cox.zph."""

import numpy as np
from scipy import special

from cmlekit.assemble.model import Model
from cmlekit.checks.agreement import ChiSquareTest
from cmlekit.checks.finding import Finding, grade
from cmlekit.estimate.cox import PartialLikelihood


def proportional_hazards(model: Model) -> Finding:
    """Does a coefficient drift with 1 − the Kaplan–Meier curve?"""
    assert isinstance(model.likelihood, PartialLikelihood)
    hazard, sampling, weights = model.likelihood.hazard, model.sampling, model.rows.counts
    times, steps, _ = hazard.risk.pooled.kaplan_meier(np.ones(len(weights)))
    before = np.append(1.0, np.cumprod(1 - steps))[np.searchsorted(times, hazard.risk.event_time)]
    trend = before.mean() - before
    scores, cross = hazard.scores(trend), hazard.information(trend)
    through_beta = np.linalg.solve(hazard.information(), cross).T
    variance = hazard.information(trend**2) - through_beta @ cross
    if sampling.surveyed:
        totals = sampling.totals((scores - through_beta @ model.likelihood.scores) * weights)
        variance = totals @ totals.T
    score = scores @ weights
    test = ChiSquareTest.of(score @ np.linalg.pinv(variance) @ score, len(score))
    if test.pvalue >= 0.01:
        return Finding(
            "ok", test.pvalue, f"The test finds no sign against proportional hazards ({test})."
        )
    to_terms = np.linalg.inv(model.to_coefficients).T
    sizes = np.abs(to_terms @ score) / np.sqrt(np.diag(to_terms @ variance @ to_terms.T))
    worst, pvalue = model.names[int(sizes.argmax())], 2 * special.ndtr(-sizes.max())
    leans = model.settings.moments == "model"
    return Finding(
        grade(fail=leans and test.pvalue < 0.001, warn=True),
        test.pvalue,
        f"The hazards are not proportional ({test}), most of all for {worst} (p = {pvalue:.2g}), "
        "so a hazard ratio is an average over this follow-up, and a study with another would "
        "report another. Put that variable in strata()"
        + (", or use method='robust'." if leans else "."),
    )
