"""Do the same for each of several runs, and say which run a message is about."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from enkbs.api.arguments import Progress
from enkbs.errors import DivergenceError, InputError, listing, quietly, warn

T = TypeVar("T")
R = TypeVar("R")

_MOST_WARNINGS = 5


def for_each_run(
    runs: Mapping[str, T], work: Callable[[T, Progress], R], progress: Progress
) -> dict[str, R]:
    results: dict[str, R] = {}
    warned: dict[str, list[str]] = {}

    def report(share: float) -> None:
        if progress:
            progress((len(results) + share) / len(runs))

    for name, run in runs.items():
        try:
            with quietly() as messages:
                results[name] = work(run, report)
        except InputError as error:
            raise InputError(f"In the run {name}: {error}") from None
        except DivergenceError as error:
            remedy = f"That was in the run {name}. {error.remedy}"
            raise DivergenceError(error.stage, error.time, error.variable, remedy) from None
        for message in dict.fromkeys(messages):
            warned.setdefault(message, []).append(name)
    for message, names in list(warned.items())[:_MOST_WARNINGS]:
        warn(f"In the run {listing(names)}: {message}")
    if rest := {name: None for names in list(warned.values())[_MOST_WARNINGS:] for name in names}:
        warn(f"There are further warnings for the run {listing(rest)}. Give one alone to see them.")
    return results
