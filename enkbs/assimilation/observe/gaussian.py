"""A Gaussian error, which gives the Kalman update."""

import math
from typing import NamedTuple

from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part


@part
class Gaussian(NamedTuple):
    @inline
    def condition(
        self, j: int, y: float, mean: float, variance: float, error: float
    ) -> tuple[float, float, float]:
        innovation = y - mean
        total = variance + error
        log_density = -0.5 * (innovation**2 / total + math.log(2 * math.pi * total))
        return log_density, innovation * variance / total, error / total
