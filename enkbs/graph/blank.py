"""The model for series of which nothing is known. Each has an unknown process noise and error.

It is fitted in standard units, so that the record's own units and offsets cannot matter.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.discovery.differences import increments
from enkbs.errors import InputError
from enkbs.models.model import Model

_MAX_SERIES = 15
_DIGITS = 5
_MIN_VALUES = 10  # values of a series
_INITIAL_STD = 2.0
_MIN_SPREAD = 1e-3


class Units(NamedTuple):
    """The offset and the scale of each series, and of the time."""

    centres: Floats
    spreads: Floats
    origin: float
    step: float


def skeleton(names: Sequence[str], time_unit: str | None) -> Model:
    """Make just enough of a model to read a record."""
    if len(names) > _MAX_SERIES:
        raise InputError(
            f"There are {len(names)} series; the limit is {_MAX_SERIES}. "
            f"Choose with {option('observe')}."
        )
    measurements = {name: {"error": 1} for name in names}
    return Model.from_equations(
        dict.fromkeys(names, 0), 1, time_unit=time_unit, measurements=measurements
    )


def units_of(problems: Sequence[Problem]) -> Units:
    names = problems[0].model.variables
    values = np.vstack([problem.readings(names) for problem in problems])
    for name, column in zip(names, values.T, strict=True):
        if (present := column[np.isfinite(column)]).size < _MIN_VALUES or not np.ptp(present):
            raise InputError(f"{name} needs at least {_MIN_VALUES} values, and not all alike.")
    centres, spreads = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    standard = (values - centres) / spreads
    for (a, one), (b, other) in combinations(zip(names, standard.T, strict=True), 2):
        if np.allclose(abs(one), abs(other), atol=1e-6, equal_nan=True):
            raise InputError(f"{a} and {b} are one series in two units. Leave one out.")
    step = np.median(np.concatenate([np.diff(problem.time) for problem in problems]))
    # The numbers are rounded, since they appear in the model's equations.
    pairs = zip(centres.tolist(), spreads.tolist(), strict=True)
    short = [
        [round(one, _DIGITS - math.ceil(math.log10(pair[1]))) for one in pair] for pair in pairs
    ]
    centres, spreads = np.transpose(short)
    return Units(centres, spreads, float(problems[0].time[0]), float(step))


def standardised(problems: Sequence[Problem], units: Units) -> list[Problem]:
    """Put the records in standard units, under a guess in which each series only decays."""
    names = list(problems[0].model.variables)
    centres, spreads = (xr.DataArray(one, {"variable": names}) for one in units[:2])
    records = []
    for problem in problems:
        record = problem.record.drop_vars("date", errors="ignore")
        scaled = {
            k: (record[k] - centres) / spreads for k in ("state", "replicates") if k in record
        }
        time = (problem.time - units.origin) / units.step
        records.append(record.assign(scaled).assign_coords(time=time))
    standard = [Problem(problems[0].model, record) for record in records]
    guess = _guess(names, [_first_guesses(standard, name) for name in names])
    return [problem.with_model(guess) for problem in standard]


def terms(names: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the terms that every equation has, and those that must pass a test."""
    return ["1", *names], ["*".join(pair) for pair in combinations_with_replacement(names, 2)]


def in_own_units(
    equations: Mapping[str, Sequence[tuple[float, str]]],
    fitted: Model,
    units: Units,
    time_unit: str | None,
) -> Model:
    """Write the model in the record's units, from terms in `z_<name>` and `steps`."""
    definitions = {"steps": f"(t - {units.origin!r})/{units.step!r}"}
    rights, noise, initial, measurements = {}, {}, {}, {}
    for name, centre, spread in zip(
        fitted.variables, *(one.tolist() for one in units[:2]), strict=True
    ):
        definitions[standard_name(name)] = f"({name} - {centre!r})/{spread!r}".replace("- -", "+ ")
        inside = " + ".join(
            f"{value:.6g}*{term}".removesuffix("*1") for value, term in equations[name]
        )
        rights[name] = f"{spread / units.step:.6g}*({inside.replace(' + -', ' - ')})"
        noise[name] = f"{fitted.parameters[f'_noise_{name}'] * spread / units.step**0.5:.6g}"
        initial[name] = {"mean": centre, "std": _INITIAL_STD * spread}
        measurements[name] = {"error": f"{fitted.parameters[f'_error_{name}'] * spread:.6g}"}
    if not any("steps" in right for right in rights.values()):
        del definitions["steps"]
    return Model.from_equations(
        rights, noise, None, initial, time_unit, measurements=measurements, definitions=definitions
    )


def standard_name(name: str) -> str:
    return f"z_{name}"


def _first_guesses(problems: Sequence[Problem], name: str) -> tuple[float, float, float]:
    """Guess a decay rate, a process noise and an observation error from a series' increments."""
    changes, steps = increments(problems, name)
    square = max(float(np.mean(changes**2)), (10 * _MIN_SPREAD) ** 2)
    rate = -np.log(max(1 - 0.4 * square, 0.3)) / np.median(steps)
    return float(rate), float(np.sqrt(2 * rate)), float(np.sqrt(0.1 * square))


def _guess(names: Sequence[str], guesses: Sequence[tuple[float, float, float]]) -> Model:
    parameters = {}
    for name, (_, noise, error) in zip(names, guesses, strict=True):
        parameters[f"_noise_{name}"] = {"guess": noise, "min": min(_MIN_SPREAD, noise / 2)}
        parameters[f"_error_{name}"] = {"guess": error, "min": _MIN_SPREAD}
    return Model.from_equations(
        {name: f"-{one[0]}*{name}" for name, one in zip(names, guesses, strict=True)},
        {name: f"_noise_{name}" for name in names},
        parameters,
        {name: {"mean": 0, "std": _INITIAL_STD} for name in names},
        measurements={name: {"error": f"_error_{name}"} for name in names},
    )
