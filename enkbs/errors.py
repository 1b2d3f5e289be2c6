"""The errors and the warning that the library raises."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class EnkbsError(Exception):
    """A failure whose message is written for the user."""


class InputError(EnkbsError, ValueError):
    """A model, a file or a setting that cannot be used."""


class DivergenceError(EnkbsError, ArithmeticError):
    """A run whose numbers stopped being finite."""

    def __init__(self, stage: str, time: float, variable: str, remedy: str) -> None:
        super().__init__(stage, time, variable, remedy)
        self.stage = stage
        self.time = time
        self.variable = variable
        self.remedy = remedy

    def __str__(self) -> str:
        return f"The {self.stage} diverged at t = {self.time:g} in {self.variable}. {self.remedy}"


class EnkbsWarning(UserWarning):
    """A result that was computed but may mislead."""


def warn(message: str) -> None:
    warnings.warn(message, EnkbsWarning, stacklevel=3)


def listing(names: Iterable[str], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    known = list(known)
    close = get_close_matches(name, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Known: {listing(known)}."
