"""A Gaussian error, which gives the Kalman update."""

import math
from typing import Any, NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.observe.innovations import Innovations
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.models.fields import Field


@part
class Gaussian(NamedTuple):
    @inline
    def begin(self, ensemble: Ensemble) -> None:
        pass

    @inline
    def condition(
        self, cell: tuple[int, int], y: float, mean: float, variance: float, error: float
    ) -> tuple[float, float, float]:
        innovation = y - mean
        total = variance + error
        log_density = -0.5 * (innovation**2 / total + math.log(2 * math.pi * total))
        return log_density, innovation * variance / total, error / total

    def as_gaussian(self, found: Innovations, mildest: bool) -> Innovations:
        return found


def gaussian(*_: Any) -> tuple[Gaussian, list[Field]]:
    return Gaussian(), []
