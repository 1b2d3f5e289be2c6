"""Poisson counts, whose mean is the value."""

import math
from typing import Any

from enkbs.kernels.special import gammainc, gammaincc


def constant(y: float, value: float, error: float, shape: float) -> float:
    return -math.lgamma(y + 1)


def density(y: float, value: float, error: float, shape: float) -> float:
    return y * math.log(value) - value if y else -value


def at_most(y: float, value: float, error: float, shape: float) -> float:
    return math.log(gammaincc(y + 1, value, 0))


def at_least(y: float, value: float, error: float, shape: float) -> float:
    return math.log(gammainc(y, value, 0)) if y else 0.0


def drawn(uniforms: Any, value: Any, shape: Any) -> Any:
    from scipy.stats import poisson

    return poisson.ppf(uniforms, value)


def moments(value: Any, error: Any, shape: Any) -> tuple[Any, Any]:
    return value, value
