"""The model for series of which nothing is known: each has a noise and an error of unknown size.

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
from enkbs.errors import InputError
from enkbs.models.model import Model

MOST_SERIES = 15
_DIGITS = 5
_FEWEST = 10  # values of a series
_START = 2.0  # the spread of the first state
_LEAST_SPREAD = 1e-3


class Units(NamedTuple):
    """What is taken from each series and from the time, and what they are divided by."""

    centres: Floats
    spreads: Floats
    origin: float
    step: float


def skeleton(names: Sequence[str], time_unit: str | None) -> Model:
    """Enough of a model to read a record."""
    if len(names) > MOST_SERIES:
        raise InputError(
            f"There are {len(names)} series; the limit is {MOST_SERIES}. "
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
        if (present := column[np.isfinite(column)]).size < _FEWEST or not np.ptp(present):
            raise InputError(f"{name} needs at least {_FEWEST} values, and not all alike.")
    centres, spreads = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    standard = (values - centres) / spreads
    for (a, one), (b, other) in combinations(zip(names, standard.T, strict=True), 2):
        if np.allclose(abs(one), abs(other), atol=1e-6, equal_nan=True):
            raise InputError(f"{a} and {b} are one series in two units. Leave one out.")
    step = np.median(np.concatenate([np.diff(problem.time) for problem in problems]))
    # Short numbers, since they stand in the model's equations.
    pairs = zip(centres.tolist(), spreads.tolist(), strict=True)
    short = [
        [round(one, _DIGITS - math.ceil(math.log10(pair[1]))) for one in pair] for pair in pairs
    ]
    centres, spreads = np.transpose(short)
    return Units(centres, spreads, float(problems[0].time[0]), float(step))


def standardised(problems: Sequence[Problem], units: Units) -> list[Problem]:
    """Under a first guess in which each series only follows itself."""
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
    """Those that every equation has, and those that the record must ask for."""
    return ["1", *names], ["*".join(pair) for pair in combinations_with_replacement(names, 2)]


def in_own_units(
    equations: Mapping[str, Sequence[tuple[float, str]]],
    fitted: Model,
    units: Units,
    time_unit: str | None,
) -> Model:
    """From each equation's coefficients and terms, in `z_<name>` and `steps`."""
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
        initial[name] = {"mean": centre, "std": _START * spread}
        measurements[name] = {"error": f"{fitted.parameters[f'_error_{name}'] * spread:.6g}"}
    if not any("steps" in right for right in rights.values()):
        del definitions["steps"]
    return Model.from_equations(
        rights, noise, None, initial, time_unit, measurements=measurements, definitions=definitions
    )


def standard_name(name: str) -> str:
    return f"z_{name}"


def _first_guesses(problems: Sequence[Problem], name: str) -> tuple[float, float, float]:
    """A rate of decay, a noise and an error, from how far the series moves in a row."""
    moves, steps = [], []
    for problem in problems:
        values = problem.columns([name])[:, 0]
        moves.append(np.diff(values[np.isfinite(values)]))
        steps.append(np.diff(problem.time[np.isfinite(values)]))
    square = max(float(np.mean(np.concatenate(moves) ** 2)), (10 * _LEAST_SPREAD) ** 2)
    rate = -np.log(max(1 - 0.4 * square, 0.3)) / np.median(np.concatenate(steps))
    return float(rate), float(np.sqrt(2 * rate)), float(np.sqrt(0.1 * square))


def _guess(names: Sequence[str], guesses: Sequence[tuple[float, float, float]]) -> Model:
    parameters = {}
    for name, (_, noise, error) in zip(names, guesses, strict=True):
        parameters[f"_noise_{name}"] = {"guess": noise, "min": min(_LEAST_SPREAD, noise / 2)}
        parameters[f"_error_{name}"] = {"guess": error, "min": _LEAST_SPREAD}
    return Model.from_equations(
        {name: f"-{one[0]}*{name}" for name, one in zip(names, guesses, strict=True)},
        {name: f"_noise_{name}" for name in names},
        parameters,
        {name: {"mean": 0, "std": _START} for name in names},
        measurements={name: {"error": f"_error_{name}"} for name in names},
    )
