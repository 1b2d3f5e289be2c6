"""The least of several timings: other work on a machine only ever adds time."""

from collections.abc import Callable, Sequence
from timeit import repeat
from typing import Any


def best(run: Callable[[], Any], repeats: int) -> float:
    return min(repeat(run, number=1, repeat=repeats))


def in_turns(runs: Sequence[Callable[[], Any]], repeats: int) -> list[float]:
    """Each gets as many tries, and meets the same machine."""
    rounds = [[best(run, 1) for run in runs] for _ in range(repeats)]
    return [min(seconds) for seconds in zip(*rounds, strict=True)]
