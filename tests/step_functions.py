"""A linear step function, with and without noise of its own."""

import numpy as np

MOVE = np.array([[0.9, 0.3, 0.0], [-0.2, 0.8, 0.4], [0.0, 0.0, 0.0]])
NAMES = ["a", "b", "c"]
ROOTS = (
    np.diag([0.3, 0, 0.5]),
    np.array([[0.1], [-0.2], [0.5]]),
    np.array([[1, 0], [2, 1], [0, 3]]) / 9,
)
SENSOR = {"y": {"value": "a - b", "error": 0.3}}


def linear(state, t):
    return MOVE @ state


def own_noise(state, t, rng):
    return MOVE @ state + ROOTS[0] @ rng.standard_normal(state.shape)
