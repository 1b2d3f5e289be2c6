"""The errors and the warning that the library raises."""

import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches

_GATHERED: ContextVar[list[str] | None] = ContextVar("gathered", default=None)
_FILTERS = threading.RLock()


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
    if (gathered := _GATHERED.get()) is None:
        warnings.warn(message, EnkbsWarning, stacklevel=3)
    else:
        gathered.append(message)


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Hold back our own warnings, in this thread alone, and yield the list that gathers them."""
    gathered: list[str] = []
    token = _GATHERED.set(gathered)
    try:
        yield gathered
    finally:
        _GATHERED.reset(token)


@contextmanager
def ignoring(category: type[Warning], module: str = "") -> Iterator[None]:
    """Hold back a library's warnings. Filters are the whole process's, so threads take turns."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=category, module=module)
        yield


def listing(names: Iterable[str], most: int = 12, between: str = ", ") -> str:
    """Join names for a message, cutting a long list short."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return between.join(names[:most]) + more


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    known = list(known)
    close = get_close_matches(name, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Known: {listing(known)}."
