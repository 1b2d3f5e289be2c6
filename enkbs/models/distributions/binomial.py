"""Successes in so many trials, each with the value as its probability."""

import math
from typing import Any

from enkbs.kernels.special import betainc, betaln


def constant(y: float, value: float, error: float, trials: float) -> float:
    return -betaln(trials - y + 1, y + 1, 0) - math.log(trials + 1)


def density(y: float, value: float, error: float, trials: float) -> float:
    successes = y * math.log(value) if y else 0.0
    return successes + (trials - y) * math.log1p(-value) if y < trials else successes


def at_most(y: float, value: float, error: float, trials: float) -> float:
    return math.log(betainc(trials - y, y + 1, 1 - value, 0)) if y < trials else 0.0


def at_least(y: float, value: float, error: float, trials: float) -> float:
    return math.log(betainc(y, trials - y + 1, value, 0)) if y else 0.0


def drawn(uniforms: Any, value: Any, trials: Any) -> Any:
    from scipy.stats import binom

    return binom.ppf(uniforms, trials, value)


def moments(value: Any, error: Any, shape: Any) -> tuple[Any, Any]:
    return shape * value, shape * value * (1 - value)
