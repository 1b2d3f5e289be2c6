"""The least of several timings: other work on a machine only ever adds time."""

from collections.abc import Callable
from timeit import repeat
from typing import Any


def best(run: Callable[[], Any], repeats: int) -> float:
    return min(repeat(run, number=1, repeat=repeats))
