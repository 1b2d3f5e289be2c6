"""Student's t, whose scale is the error."""

import math
from typing import Any

import numpy as np

from enkbs.kernels.special import betaln, stdtr


def constant(y: float, value: float, error: float, degrees: float) -> float:
    return -betaln(degrees / 2, 0.5, 0) - 0.5 * math.log(degrees)


def density(y: float, value: float, error: float, degrees: float) -> float:
    return -(degrees + 1) / 2 * math.log1p(((y - value) / error) ** 2 / degrees) - math.log(error)


def at_most(y: float, value: float, error: float, degrees: float) -> float:
    return math.log(stdtr(degrees, (y - value) / error, 0))


def at_least(y: float, value: float, error: float, degrees: float) -> float:
    return math.log(stdtr(degrees, (value - y) / error, 0))


def drawn(uniforms: Any, value: Any, degrees: Any) -> Any:
    from scipy.stats import t

    return t.ppf(uniforms, degrees)


def moments(value: Any, error: Any, shape: Any) -> tuple[Any, Any]:
    return value, error**2 * np.where(shape > 2, shape / np.maximum(shape - 2, 1e-300), np.inf)
