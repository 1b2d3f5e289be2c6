"""A Gaussian error, but for a share of gross ones. Those are Cauchy's, with ten times the scale."""

import math
from typing import Any

import numpy as np

from enkbs.kernels.special import log_ndtr

_GROSS = 10.0


def constant(y: float, value: float, error: float, share: float) -> float:
    return 0.0 if share < 1 else math.nan


def density(y: float, value: float, error: float, share: float) -> float:
    z = (y - value) / error
    usual = math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
    gross = _GROSS / (math.pi * (_GROSS**2 + z * z))
    return math.log(((1 - share) * usual + share * gross) / error)


def at_most(y: float, value: float, error: float, share: float) -> float:
    z = (y - value) / error
    gross = math.atan2(_GROSS, -z) / math.pi
    return math.log((1 - share) * math.exp(log_ndtr(z, 0)) + share * gross)


def at_least(y: float, value: float, error: float, share: float) -> float:
    z = (value - y) / error
    gross = math.atan2(_GROSS, -z) / math.pi
    return math.log((1 - share) * math.exp(log_ndtr(z, 0)) + share * gross)


def drawn(uniforms: Any, value: Any, share: Any) -> Any:
    from scipy.special import ndtri

    gross = _GROSS * np.tan(np.pi * (uniforms / share - 0.5))
    errors = np.where(uniforms < share, gross, ndtri((uniforms - share) / (1 - share)))
    return np.where(np.greater(share, 0) & np.less(share, 1), errors, np.nan)


def moments(value: Any, error: Any, shape: Any) -> tuple[Any, Any]:
    """The gross errors have no variance, and are left out."""
    return value, error**2
