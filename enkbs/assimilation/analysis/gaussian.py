"""A Gaussian error, which gives the Kalman update."""

import math
from typing import Any, NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.innovations import Innovations
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.models.fields import Field


@inline
def kalman_update(innovation: float, variance: float, error: float) -> tuple[float, float, float]:
    """Update a prediction of this variance by an observation with error variance `error`.

    Return the log density of the value, how far it shifts the mean of the prediction, and the
    share of the prediction's variance that it leaves.
    """
    total = variance + error
    log_density = -0.5 * (innovation**2 / total + math.log(2 * math.pi * total))
    return log_density, innovation * variance / total, error / total


@part
class Gaussian(NamedTuple):
    """The `Distribution` of a record that has only Gaussian values. It sets none aside."""

    @inline
    def begin(self, ensemble: Ensemble) -> None:
        pass

    @inline
    def set_aside(self, cell: tuple[int, int], y: float, mean: float, error: float) -> bool:
        return False

    @inline
    def is_waiting(self, j: int) -> bool:
        return False

    @inline
    def condition(
        self, ensemble: Ensemble, j: int, first: int, stop: int, variance: float
    ) -> tuple[float, float]:
        return 0.0, 1.0

    def as_gaussian(self, found: Innovations, mildest: bool) -> Innovations:
        return found


def gaussian(*_: Any) -> tuple[Gaussian, list[Field]]:
    return Gaussian(), []
