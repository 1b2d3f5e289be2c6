"""A Gaussian, whose standard deviation is the error."""

import math
from typing import Any

from enkbs.kernels.special import log_ndtr


def constant(y: float, value: float, error: float, shape: float) -> float:
    return -0.5 * math.log(2 * math.pi)


def density(y: float, value: float, error: float, shape: float) -> float:
    return -0.5 * ((y - value) / error) ** 2 - math.log(error)


def at_most(y: float, value: float, error: float, shape: float) -> float:
    return log_ndtr((y - value) / error, 0)


def at_least(y: float, value: float, error: float, shape: float) -> float:
    return log_ndtr((value - y) / error, 0)


def moments(value: Any, error: Any, shape: Any) -> tuple[Any, Any]:
    return value, error**2
