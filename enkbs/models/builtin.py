"""The built-in systems. Their defaults are the paper's.

The chaotic drifts are written in the order of operations that reproduces the paper's truths.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike

from enkbs.base.arrays import Floats
from enkbs.base.public import public
from enkbs.errors import InputError
from enkbs.kernels.jit import c_function, inline
from enkbs.kernels.simd import LANES, load, store
from enkbs.models.fields import NUMBA_TYPE, Field
from enkbs.models.model import Model


def _ring_drift(time: float, state: Any, size: int, width: int, given: Any, target: Any) -> None:
    x = numba.carray(state, (size, width))
    out = numba.carray(target, (size, width))
    forcing = given[0]
    _advect(x, (size - 2, size - 1, 0, 1), forcing, width, out)
    _advect(x, (size - 1, 0, 1, 2), forcing, width, out)
    _advect(x, (size - 3, size - 2, size - 1, 0), forcing, width, out)
    _advect(x, (0, 1, 2, 3), forcing, (size - 3) * width, out)  # the rest as one long row


@inline
def _advect(x: Floats, rows: tuple[int, ...], forcing: float, length: int, out: Floats) -> None:
    far, near, own, ahead = rows
    for p in range(0, length, LANES):
        advection = (load(x, ahead, p) - load(x, far, p)) * load(x, near, p)
        store(out, own, p, (advection - load(x, own, p)) + forcing)


@cache
def _compiled_ring_drift() -> Any:
    return c_function(_ring_drift, NUMBA_TYPE)


def _ring_field(size: int) -> Field:
    compiled = _compiled_ring_drift()
    return Field(compiled.address, size, compiled, recipe=(_ring_field, (size,)))


@public
def lorenz96(size: int = 40, forcing: float = 8.0, noise: ArrayLike | None = None) -> Model:
    """dx_j/dt = (x_{j+1} − x_{j−2}) x_{j−1} − x_j + F on a ring, in variables x1, x2, ….

    By default the noise variance is 5 for odd j and 0.1 for even j.
    """
    if size < 4:
        raise InputError(f"Lorenz-96 needs a size of at least 4, not {size}.")
    amplitudes = np.resize(np.sqrt([5.0, 0.1]), size) if noise is None else _numbers(noise, "noise")
    if amplitudes.shape not in ((), (size,)):
        raise InputError(f"noise must be one amplitude, or {size} of them.")
    model = Model(
        variables=tuple(f"x{j + 1}" for j in range(size)),
        drift=_ring_field(size),
        noise=amplitudes * np.ones(size),
        parameters={"F": float(forcing)},
        initial_mean=np.full(size, float(forcing)),
        initial_std=np.full(size, 0.1),
    )
    return model.with_coordinates(np.arange(size), period=size)


@public
def dyad(**parameters: Any) -> Model:
    """The dyad with extreme events: v triggers bursts of u, which then damp v."""
    return Model.from_equations(
        {"u": "(-d_u + c*v)*u + F_u", "v": "-d_v*v - c*u^2 + F_v"},
        noise={"u": "sigma_u", "v": "sigma_v"},
        parameters={"d_u": 0.5, "d_v": 0.5, "c": 2, "F_u": 1, "F_v": 0.8}
        | {"sigma_u": 0.5, "sigma_v": 1},
        initial={"u": {"mean": 0.9, "std": 0.1}, "v": {"mean": -0.2, "std": 0.5}},
    ).with_parameters(**parameters)


@public
def lorenz84(**parameters: Any) -> Model:
    """Lorenz's 1984 model of a zonal flow x and the two phases y, z of a wave on it."""
    return Model.from_equations(
        {"x": "-(y^2 + z^2) - a*(x - f)", "y": "-b*x*z + x*y - y + g", "z": "b*x*y + x*z - z"},
        noise={name: f"sigma_{name}" for name in "xyz"},
        parameters={"a": 0.25, "b": 4, "f": 8, "g": 1} | {f"sigma_{name}": 0.1 for name in "xyz"},
        initial={name: {"mean": 0, "std": 0.1} for name in "xyz"},
    ).with_parameters(**parameters)


@public
def linear(matrix: ArrayLike = ((-0.5, 0), (1, -1)), noise: ArrayLike = (1, 0.5)) -> Model:
    """dx = matrix · x dt + noise · dW in variables x1, x2, …, with parameters a1_1, a1_2, …."""
    entries = _numbers(matrix, "matrix")
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1]:
        raise InputError(f"matrix must be square, not of shape {entries.shape}.")
    numbers = range(1, len(entries) + 1)
    return Model.from_equations(
        {f"x{i}": " + ".join(f"a{i}_{j}*x{j}" for j in numbers) for i in numbers},
        noise,
        {f"a{i}_{j}": entries[i - 1, j - 1] for i in numbers for j in numbers},
    )


BUILT_IN: dict[str, Callable[..., Model]] = {
    "lorenz96": lorenz96,
    "dyad": dyad,
    "lorenz84": lorenz84,
    "linear": linear,
}


def _numbers(values: ArrayLike, name: str) -> Floats:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be an array of numbers.") from None
