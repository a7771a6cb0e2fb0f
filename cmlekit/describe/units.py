"""Does a published value look like our own in other units?"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlekit.describe.observed import Observations, statistic_of
from cmlekit.describe.summary import Summary


class OtherUnits(NamedTuple):
    """`impossible`: the value is also outside the range of our rows."""

    reason: str
    impossible: bool


def other_units(rows: Observations, summary: Summary, members: NDArray[Any]) -> OtherUnits | None:
    """`members` are the values in our rows of its subgroup."""
    ours, theirs = statistic_of(summary, members), summary.value
    if not theirs or np.isnan(ours + theirs) or abs(theirs - ours) < 0.2 * abs(ours):
        return None
    values = rows.subject(summary).astype(float, copy=False)
    low, high, sd, count = values.min(), values.max(), values.std(), len(members)
    location = summary.statistic not in ("sd", "variance")
    outside = location and not low <= theirs <= high
    if outside and (low, high) == (0, 1) and 1 < theirs <= 100:
        guess = "a percentage, not a proportion"
    else:
        # A location near zero can be ten times another by chance.
        firm = not location or abs(ours) > 5 * sd / np.sqrt(count)
        far = not location or abs(theirs - ours) > sd * max(0.5, 6 / np.sqrt(count))
        if not (firm and far and theirs * ours > 0 and (outside or not location or low >= 0)):
            return None
        power = np.log10(theirs / ours)
        if not round(power) or abs(power - round(power)) > 0.2:
            return None
        guess = f"{10.0 ** round(power):g} times ours, as if in other units"
    return OtherUnits(f"{theirs:g} against our {ours:.3g}: it looks like {guess}", bool(outside))
