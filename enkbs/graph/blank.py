"""The model for series of which nothing is known. Each has an unknown process noise and error.

It is fitted in standard units, so that the record's own units and offsets cannot matter.
"""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.discovery.differences import increments
from enkbs.errors import InputError, listing, warn
from enkbs.models.expressions import NAME, NUMBER
from enkbs.models.model import Model

_DIGITS = 5
_MIN_VALUES = 10  # values of a series
_INITIAL_STD = 2.0
MIN_SPREAD = 1e-3
_WORD = re.compile(rf"{NUMBER}|{NAME}(?![\w(])")


class Units(NamedTuple):
    """The offset and the scale of each series, and of the time."""

    centres: Floats
    spreads: Floats
    origin: float
    step: float


def skeleton(names: Sequence[str], time_unit: str | None, most: int) -> Model:
    """Make just enough of a model to read a record."""
    if len(names) > most:
        raise InputError(
            f"There are {len(names)} series; the limit is {most}. Choose with {option('observe')}."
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


def with_logarithms(problems: Sequence[Problem]) -> tuple[list[Problem], list[str]]:
    """Take the logarithm of each series that is positive throughout, and name those."""
    model = problems[0].model
    lowest = np.nanmin(np.vstack([one.readings(model.variables) for one in problems]), axis=0)
    logged = [name for name, value in zip(model.variables, lowest, strict=True) if value > 0]
    if not logged:
        raise InputError(
            f"{option('log', True)} needs a series whose values are all above 0, and there is "
            "none. Add a small constant to a series with zeros."
        )
    if others := [name for name in model.variables if name not in logged]:
        warn(f"No logarithm was taken of {listing(others)}, since not all values are above 0.")

    def transformed(values: xr.DataArray) -> xr.DataArray:
        chosen = values["variable"].isin(logged)
        return values.where(~chosen, np.log(values.where(chosen)))

    return [Problem(model, _with_values(one.record, transformed)) for one in problems], logged


def _with_values(record: xr.Dataset, change: Callable[[xr.DataArray], xr.DataArray]) -> xr.Dataset:
    return record.assign({k: change(record[k]) for k in ("state", "replicates") if k in record})


def standardised(problems: Sequence[Problem], units: Units) -> list[Problem]:
    """Put the records in standard units, with their time in steps."""
    model = problems[0].model
    centres, spreads = (xr.DataArray(one, {"variable": list(model.variables)}) for one in units[:2])
    records = [
        _with_values(problem.record, lambda values: (values - centres) / spreads)
        .drop_vars("date", errors="ignore")
        .assign_coords(time=(problem.time - units.origin) / units.step)
        for problem in problems
    ]
    return [Problem(model, record) for record in records]


def with_first_guess(standard: Sequence[Problem]) -> list[Problem]:
    """Give the records a model in which each series only decays."""
    names = standard[0].model.variables
    guess = _guess(names, [_first_guesses(standard, name) for name in names])
    return [problem.with_model(guess) for problem in standard]


def terms(names: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the terms that every equation has, and those that must pass a test."""
    return ["1", *names], ["*".join(pair) for pair in combinations_with_replacement(names, 2)]


class Equations(NamedTuple):
    """Equations in standard units. Each lists its coefficients with their terms."""

    terms: Mapping[str, Sequence[tuple[float, str]]]
    noise: Sequence[float]
    errors: Sequence[float]


def in_own_units(
    equations: Equations, units: Units, time_unit: str | None, logged: Collection[str] = ()
) -> Model:
    """Write the model in the record's units, with its terms in `z_<name>` and `steps`.

    The variable of a series that was `logged` is called `log_<name>`.
    """
    symbols = {name: f"z_{name}" for name in equations.terms} | {"t": "steps"}
    definitions = {"steps": f"(t - {units.origin!r})/{units.step!r}"}
    rights, noise, initial, measurements = {}, {}, {}, {}
    for i, (name, terms) in enumerate(equations.terms.items()):
        centre, spread = float(units.centres[i]), float(units.spreads[i])
        variable = f"log_{name}" if name in logged else name
        definitions[symbols[name]] = f"({variable} - {centre!r})/{spread!r}".replace("- -", "+ ")
        inside = " + ".join(
            f"{value:.6g}*{_WORD.sub(lambda m: symbols.get(m[0], m[0]), term)}".removesuffix("*1")
            for value, term in terms
        )
        rights[variable] = f"{spread / units.step:.6g}*({inside.replace(' + -', ' - ')})"
        noise[variable] = f"{equations.noise[i] * spread / units.step**0.5:.6g}"
        initial[variable] = {"mean": centre, "std": _INITIAL_STD * spread}
        measurements[name] = {"error": f"{equations.errors[i] * spread:.6g}"}
        if name in logged:
            measurements[name] |= {"value": f"exp({variable})", "scale": "log"}
    if not any("steps" in right for right in rights.values()):
        del definitions["steps"]
    return Model.from_equations(
        rights, noise, None, initial, time_unit, measurements=measurements, definitions=definitions
    )


def _first_guesses(problems: Sequence[Problem], name: str) -> tuple[float, float, float]:
    """Guess a decay rate, a process noise and an observation error from a series' increments."""
    changes, steps = increments(problems, name)
    square = max(float(np.mean(changes**2)), (10 * MIN_SPREAD) ** 2)
    rate = -np.log(max(1 - 0.4 * square, 0.3)) / np.median(steps)
    return float(rate), float(np.sqrt(2 * rate)), float(np.sqrt(0.1 * square))


def _guess(names: Sequence[str], guesses: Sequence[tuple[float, float, float]]) -> Model:
    parameters = {}
    for name, (_, noise, error) in zip(names, guesses, strict=True):
        parameters[f"_noise_{name}"] = {"guess": noise, "min": min(MIN_SPREAD, noise / 2)}
        parameters[f"_error_{name}"] = {"guess": error, "min": MIN_SPREAD}
    return Model.from_equations(
        {name: f"-{one[0]}*{name}" for name, one in zip(names, guesses, strict=True)},
        {name: f"_noise_{name}" for name in names},
        parameters,
        {name: {"mean": 0, "std": _INITIAL_STD} for name in names},
        measurements={name: {"error": f"_error_{name}"} for name in names},
    )
