"""Counts whose mean is the value, and whose variance is value + value²/dispersion."""

import math
from typing import Any

from enkbs.kernels.special import betainc, betaln


def constant(y: float, value: float, error: float, dispersion: float) -> float:
    return -betaln(dispersion, y + 1, 0) - math.log(dispersion + y)


def density(y: float, value: float, error: float, dispersion: float) -> float:
    of_zero = -dispersion * math.log1p(value / dispersion)
    return of_zero - y * math.log1p(dispersion / value) if y else of_zero


def at_most(y: float, value: float, error: float, dispersion: float) -> float:
    return math.log(betainc(dispersion, y + 1, dispersion / (dispersion + value), 0))


def at_least(y: float, value: float, error: float, dispersion: float) -> float:
    return math.log(betainc(y, dispersion, value / (dispersion + value), 0)) if y else 0.0


def drawn(uniforms: Any, value: Any, dispersion: Any) -> Any:
    from scipy.stats import nbinom

    return nbinom.ppf(uniforms, dispersion, dispersion / (dispersion + value))


def moments(value: Any, error: Any, shape: Any) -> tuple[Any, Any]:
    return value, value + value**2 / shape
