"""Parameters that have a value of their own in each run, which is one record of several."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.errors import InputError, listing
from enkbs.models.evaluation import flag, number

# By parameter, its value in each run. An unknown one has no values until it has been fitted.
PerRun: TypeAlias = Mapping[str, Mapping[str, float]]

_IN_RUN = re.compile(r"(\w+)\[(.*)\]", re.DOTALL)


def name_in_run(name: str, run: str) -> str:
    return f"{name}[{run}]"


def split_name(text: str) -> tuple[str, str | None]:
    """Return the parameter and the run of a name such as `c0[2]`. A shared one has no run."""
    match = _IN_RUN.fullmatch(text)
    return (match[1], match[2]) if match else (text, None)


def read_per_run(entries: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    """A parameter's `per_run` is true or false, or else it gives the value of each run."""
    found = {}
    for name, entry in entries.items():
        if not isinstance(entry, Mapping):
            continue
        given = entry.get("per_run", False)
        if isinstance(given, Mapping):
            found[name] = {
                str(run): number(value, f"The value of {name} in the run {run}")
                for run, value in given.items()
            }
        elif flag(given, f"The per_run of {name}"):
            found[name] = {}
    return found


def split_by_run(values: Mapping[str, Any], per_run: PerRun) -> tuple[dict[str, Any], PerRun]:
    """Set apart the values that are meant for one run."""
    shared: dict[str, Any] = {}
    by_run: dict[str, dict[str, float]] = {}
    for text, value in values.items():
        name, run = split_name(text)
        if run is not None and name in per_run:
            by_run.setdefault(name, {})[run] = number(value, f"The parameter {text}")
        else:
            shared[text] = value
    return shared, by_run


def changed_by_run(
    old: PerRun, entries: Mapping[str, Any], unknowns: Collection[str], by_run: PerRun | None = None
) -> PerRun:
    """Apply new entries, and then values for single runs.

    A number is the value in all runs. An unknown parameter keeps it as a guess for each of them.
    """
    found: dict[str, Mapping[str, float]] = {
        name: {} if name in entries else values
        for name, values in old.items()
        if name not in entries or (name in unknowns and not isinstance(entries[name], Mapping))
    }
    found |= read_per_run(entries)
    return found | {name: {**found.get(name, {}), **new} for name, new in (by_run or {}).items()}


def require_run(per_run: PerRun, run: str) -> None:
    """Raise an error unless each parameter that has values by run has one for this run."""
    for name, values in per_run.items():
        if values and run not in values:
            which = f"but none for {run!r}" if run else "and this record has no name"
            raise InputError(
                f"{name} has a value for each of the runs {listing(values)}, {which}. Name the "
                f"column of the runs with {option('run_column')}, or choose one run with "
                f"{option('where')}. For a new run, fit it first, or give {name} one number."
            )


def covariance_rows(
    unknowns: Collection[str], names: Sequence[str], matrix: Floats
) -> dict[str, Any]:
    """Return the rows that `Model.with_covariance` takes, from the covariance of a fit.

    Each run gets the covariance of the shared parameters and its own, which is all that it reads.
    """
    index = {split_name(name): i for i, name in enumerate(names)}

    def rows_of(run: str | None) -> dict[str, list[float]]:
        own = [index[(name, run) if (name, run) in index else (name, None)] for name in unknowns]
        return dict(zip(unknowns, matrix[np.ix_(own, own)].tolist(), strict=True))

    runs = dict.fromkeys(run for _, run in index if run is not None)
    return {run: rows_of(run) for run in runs} if runs else rows_of(None)
