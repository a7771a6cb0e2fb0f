"""What a check reports."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from cmlekit.assemble.analysis import Analysis
from cmlekit.describe.summary import Summary

Status = Literal["ok", "warn", "fail"]
SEVERITY = ("ok", "warn", "fail")


class Finding(NamedTuple):
    status: Status
    value: float
    message: str
    culprits: tuple[Summary, ...] = ()


def grade(*, fail: bool = False, warn: bool = False) -> Status:
    return "fail" if fail else "warn" if warn else "ok"


def blame(analysis: Analysis, indices: Iterable[int]) -> tuple[Summary, ...]:
    return tuple(analysis.components[index].summary for index in indices)


def combine(main: Finding, *others: Finding | None) -> Finding:
    """The worst status and its messages first, with the main finding's figure."""
    raised = [each for each in (*others, main) if each and each.status != "ok"]
    if not raised:
        return main
    raised.sort(key=lambda each: -SEVERITY.index(each.status))
    culprits = tuple(summary for each in raised for summary in each.culprits)
    return Finding(raised[0].status, main.value, " ".join(e.message for e in raised), culprits)
