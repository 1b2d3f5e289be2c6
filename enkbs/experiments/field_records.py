"""Scattered, noisy records of fields. The two chaotic truths are made without the library."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from enkbs.base.arrays import Flags, Floats
from enkbs.models.model import Model
from enkbs.models.simulation import simulate
from enkbs.paper.config import FieldRecord, Plane

_NOISE_GUESS = {"q": {"guess": 0.03, "min": 0}}
_SPIN_UP = 100  # observation times


class FieldCase(NamedTuple):
    guess: Model  # its drift is zero, and its process noise and observation error are unknown
    record: xr.Dataset
    true: dict[str, float]  # by term


def lorenz96(setup: FieldRecord, seed: int) -> FieldCase:
    """Sites are hidden at random. The library has all quadratic terms within two neighbours."""
    generator = np.random.default_rng(seed)

    def rate(u: Floats) -> Floats:
        return np.asarray((np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 8)

    def step(u: Floats, h: float) -> Floats:
        k1 = rate(u)
        k2 = rate(u + h / 2 * k1)
        k3 = rate(u + h / 2 * k2)
        return np.asarray(u + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(u + h * k3)))

    truth = _integrate(step, 8 + generator.standard_normal(setup.points), setup)
    seen = generator.permutation(setup.points) < round(setup.measured * setup.points)
    near = ["u[x-2]", "u[x-1]", "u", "u[x+1]", "u[x+2]"]
    pairs = ("*".join(pair) for pair in combinations_with_replacement(near, 2))
    true = {"1": 8.0, "u": -1.0, "u[x-1]*u[x+1]": 1.0, "u[x-2]*u[x-1]": -1.0}
    start = {"mean": 2, "std": 4}
    guess = _first_guess(setup, 1.0, truth, {"std": "q"}, start, ["1", *near, *pairs])
    return FieldCase(guess, _record(setup, guess, truth, seen, generator), true)


def flame_front(setup: FieldRecord, seed: int) -> FieldCase:
    """The Kuramoto-Sivashinsky equation is solved spectrally, and observed at even spacings."""
    generator = np.random.default_rng(seed)
    spacing = 0.5
    k = 2 * np.pi * np.fft.rfftfreq(setup.points, spacing)

    def advection(spectrum: Any) -> Any:
        return -0.5j * k * np.fft.rfft(np.fft.irfft(spectrum) ** 2)

    def step(u: Floats, h: float) -> Floats:
        """Take an RK4 step under the integrating factor of the linear terms."""
        half, v = np.exp(h / 2 * (k**2 - k**4)), np.fft.rfft(u)
        k1 = advection(v)
        k2 = advection(half * (v + h / 2 * k1))
        k3 = advection(half * v + h / 2 * k2)
        k4 = advection(half**2 * v + h * half * k3)
        return np.fft.irfft(half**2 * v + h / 6 * (half**2 * k1 + 2 * half * (k2 + k3) + k4))

    first = generator.standard_normal(setup.points)
    truth = _integrate(step, first - first.mean(), setup)
    seen = np.arange(setup.points) % round(1 / setup.measured) == 0
    derivatives = ["diff(u,x)", *(f"diff(u,x,{n})" for n in (2, 3, 4))]
    terms = ["1", "u", "u^2", *(f"{a}{b}" for b in derivatives for a in ("", "u*", "u^2*"))]
    true = {"u*diff(u,x)": -1.0, "diff(u,x,2)": -1.0, "diff(u,x,4)": -1.0}
    start = {"mean": 0, "std": 1.5, "length": 1}
    guess = _first_guess(setup, spacing, truth, {"std": "q", "length": 1}, start, terms)
    return FieldCase(guess, _record(setup, guess, truth, seen, generator), true)


def plane(setup: Plane, equation: str, seed: int) -> tuple[Model, xr.Dataset]:
    """Return a model and its simulation, which is observed at other random points at each time."""
    model = Model.from_equations(
        {"u": equation},
        {"u": {"std": 0.4, "length": 2}},
        initial={"u": {"mean": 0, "std": 0.8, "length": 2}},
        measurements={"u": {"error": setup.error}},
        grid={name: {"size": setup.side, "ends": "periodic"} for name in "xy"},
    )
    spin_up = 10
    path = simulate(model, (setup.times + spin_up - 1) * setup.dt, setup.dt, seed, substeps=100)
    path = path.isel(time=slice(spin_up, None))
    seen = np.random.default_rng(seed).random(path["measurements"].shape) < setup.measured
    return model, path.assign(measurements=path["measurements"].where(seen))


def _integrate(
    step: Callable[[Floats, float], Floats], state: Floats, setup: FieldRecord
) -> Floats:
    states = []
    for _ in range(_SPIN_UP + setup.times):
        for _ in range(setup.substeps):
            state = step(state, setup.dt / setup.substeps)
        states.append(state)
    return np.array(states[_SPIN_UP:])


def _first_guess(
    setup: FieldRecord, spacing: float, truth: Floats, noise: Any, start: Any, terms: list[str]
) -> Model:
    """The guess of the observation error is a third too large."""
    error = {"e": {"guess": 4 / 3 * setup.error_share * truth.std(), "min": 0}}
    return Model.from_equations(
        {"u": 0},
        {"u": noise},
        _NOISE_GUESS | error,
        {"u": start},
        measurements={"u": {"error": "e"}},
        grid={"x": {"step": spacing, "size": setup.points, "ends": "periodic"}},
    ).with_discovery({"library": terms})


def _record(
    setup: FieldRecord, guess: Model, truth: Floats, seen: Flags, generator: np.random.Generator
) -> xr.Dataset:
    assert guess.grid
    values = truth + setup.error_share * truth.std() * generator.standard_normal(truth.shape)
    coordinates = {"time": setup.dt * np.arange(setup.times), **guess.grid.coordinates()}
    return xr.Dataset({"u": (("time", "x"), np.where(seen, values, np.nan))}, coordinates)


CASES = {"lorenz96": lorenz96, "flame_front": flame_front}
