"""How fast a model moves: the eigenvalues of its drift's Jacobian, found numerically."""

import numpy as np
from numpy.typing import NDArray

from enkbs.base.arrays import Floats
from enkbs.models.model import Model

_MOST_DENSE = 50  # variables; beyond that, only the largest eigenvalue is sought by default
_ITERATIONS, _OUTLINE = 12, 20
_REVERSED = -0.9  # a cosine


def eigenvalues(
    model: Model, time: Floats, states: Floats, every: bool = False
) -> NDArray[np.complex128]:
    """(point, eigenvalue) at states given as (point, row); 0 where the drift is not defined."""
    reach = _reach(model, states)
    find = _all if every or model.size <= _MOST_DENSE else _largest
    with np.errstate(all="ignore"):
        found = [find(model, t, state, reach) for t, state in zip(time, states, strict=True)]
    return np.nan_to_num(np.array(found, complex), posinf=0, neginf=0)


def fastest_rates(model: Model, time: Floats, states: Floats) -> Floats:
    return np.abs(eigenvalues(model, time, states)).max(axis=1)


def fastest_decay(model: Model, time: float, state: Floats) -> float:
    """The rate of the fastest mode if it only dies away, and 0 if it also swings."""
    with np.errstate(all="ignore"):
        rate, cosine = _power_iteration(model, time, state, _reach(model, state[None]))
    return rate if cosine < _REVERSED else 0.0


def outline(model: Model, time: float, state: Floats) -> NDArray[np.complex128]:
    """Arnoldi's approximate eigenvalues, which lie near the rim of the spectrum."""
    reach = _reach(model, state[None])
    basis, responses = np.zeros((2, min(_OUTLINE, model.size), model.size))
    new = np.random.default_rng(0).standard_normal(model.size)
    with np.errstate(all="ignore"):
        for j in range(len(basis)):
            for _ in range(2):  # once is not enough where little of it is new
                new = new - (basis @ new) @ basis
            basis[j] = np.nan_to_num(new / np.linalg.norm(new))
            response = _response(model, time, state, reach, basis[j, :, None])[:, 0]
            new = responses[j] = np.nan_to_num(response, posinf=0, neginf=0)
    return np.linalg.eigvals(basis @ responses.T).astype(complex)


def _reach(model: Model, states: Floats) -> Floats:
    """By variable, a shift that is small, but stands out from rounding."""
    scale = np.abs(states[:, : model.size]).max(axis=0) + model.initial_std
    return 1e-6 * np.where(scale > 0, scale, 1.0)


def _response(model: Model, time: float, state: Floats, reach: Floats, shifts: Floats) -> Floats:
    """The Jacobian times the columns of `shifts`, with each variable in units of its reach."""
    states = np.repeat(state[:, None], 1 + shifts.shape[1], axis=1)
    states[: len(reach), 1:] += reach[:, None] * shifts
    rates = model.drift.at(time, states, model.values)
    return (rates[:, 1:] - rates[:, :1]) / reach[:, None]


def _all(model: Model, time: float, state: Floats, reach: Floats) -> np.ndarray:
    jacobian = _response(model, time, state, reach, np.eye(len(reach)))
    return np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0))


def _largest(model: Model, time: float, state: Floats, reach: Floats) -> np.ndarray:
    """Power iteration gives only a size, which is returned as a rate of decay."""
    return np.array([-_power_iteration(model, time, state, reach)[0]])


def _power_iteration(
    model: Model, time: float, state: Floats, reach: Floats
) -> tuple[float, float]:
    """The size of the largest eigenvalue, and the cosine between its last two directions."""
    response = np.random.default_rng(0).standard_normal((len(reach), 1))
    growth = []
    for _ in range(_ITERATIONS):
        direction = response / np.linalg.norm(response)
        response = _response(model, time, state, reach, direction)
        growth.append(np.log(np.linalg.norm(response)))
    return np.exp(np.mean(growth[2:])), (direction * response).sum() / np.exp(growth[-1])
