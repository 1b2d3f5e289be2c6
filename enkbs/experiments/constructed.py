"""The models of the extended experiments."""

import numpy as np
from scipy.linalg import block_diag

from enkbs.models.model import Model


def time_varying_linear() -> Model:
    """a and b are hidden, p and q observed. Noise is correlated, and coefficients vary in time."""
    return Model.from_equations(
        {
            "a": "-(1 + 0.5*sin(2*t))*a + b + 0.3*p",
            "b": "-cos(t)*a - 0.7*b + 0.5",
            "p": "(1 + 0.3*t)*a - 0.4*b - p",
            "q": "0.5*a + (1.5 + sin(3*t))*b",
        },
        noise=block_diag([[0.8, 0.3], [-0.2, 0.6]], [[0.4, 0.1], [0.2, 0.5]]),
        initial={"a": {"mean": 1, "std": 0.7}, "b": {"mean": -0.5, "std": 0.5}},
    )


def lorenz63(noise: float = 0.0) -> Model:
    equations = {"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - b*z"}
    initial = {"x": 1.509, "y": -1.531, "z": 25.46}
    return Model.from_equations(equations, noise, {"s": 10, "r": 28, "b": "8/3"}, initial)


def chain() -> Model:
    """a → b → c"""
    return Model.from_equations(
        {"a": "-a", "b": "2*a - b", "c": "2*b - c"}, np.array([1, 0.5, 0.5])
    )


def common_driver() -> Model:
    """b ← a → c, and beside them a variable `idle` that drives nothing."""
    equations = {"a": "-a", "b": "2*a - b", "c": "2*a - c", "idle": "-idle"}
    return Model.from_equations(equations, np.array([1, 0.5, 0.5, 1]))


# Each question: the model, what is observed, the cause, the effect, and whether the link exists.
LINKS = {
    "chain: a → b given c": (chain, ("b", "c"), "a", "b", True),
    "chain: a → c given b": (chain, ("b", "c"), "a", "c", False),
    "common driver: a → c given b": (common_driver, ("b", "c"), "a", "c", True),
    "common driver: b → c given a": (common_driver, ("a", "c"), "b", "c", False),
    "common driver: idle → c given b": (common_driver, ("b", "c"), "idle", "c", False),
    "common driver: b → c with a hidden": (common_driver, ("c",), "b", "c", False),
}
