"""What cmlekit raises and warns."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType
from typing import Literal

Failure = Literal["infeasible", "singular", "out of iterations"]


class CMLEError(ValueError):
    """The root of our errors. The message names the cause and the remedy."""


class CMLEWarning(UserWarning):
    """The root of our warnings."""


class Unlike(CMLEError):
    """A sound summary that our rows cannot speak to. The robust method sets it aside."""


class EstimationError(CMLEError):
    """Valid input from which no estimate follows. `reason` says which way it failed."""

    def __init__(self, message: str, reason: Failure = "singular") -> None:
        super().__init__(message)
        self.reason = reason


def warn(message: str) -> None:
    """Warn, pointing at the user's line and not at ours."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CMLEWarning, stacklevel=level)


def listing(items: Sequence[object], most: int = 5) -> str:
    """The first few items in a sentence, with a count of the rest."""
    shown = "; ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown}; and {len(items) - most} more"


def suggest(name: str, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or lists them when none is near."""
    known = {str(choice).casefold(): str(choice) for choice in choices}
    near = difflib.get_close_matches(name.casefold()[:200], known, n=1, cutoff=0.5)
    if near:
        return f"Did you mean {known[near[0]]!r}?"
    return f"Choose from: {listing([repr(choice) for choice in known.values()], 12)}."


def require_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise CMLEError(f"{argument}={value!r} is not known. Use one of {choices}.")


def require_count(argument: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise CMLEError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
