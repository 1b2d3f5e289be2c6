"""How likely each particle makes a recorded value."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.kernels.calls import call_with_four
from enkbs.kernels.jit import kernel
from enkbs.models.distributions.family import Link, addresses
from enkbs.models.measurements import Measurement

_PLACING = 1000  # particles are enough to place a value in its distribution


class Sensor:
    """A measurement as every particle sees it. `y` is on the measurement's own scale."""

    def __init__(self, measurement: Measurement, given: Mapping[str, Any], count: int, y: float):
        self.measurement = measurement
        self.y = y
        self.numbers = np.empty((3, count))
        for row, part in zip(self.numbers, measurement.numbers(given), strict=True):
            row[:] = part
        value, error, _ = self.numbers
        np.abs(error, out=error)
        if measurement.log:
            np.log(value.clip(0), out=value)
        if measurement.wrap:
            value += measurement.wrap * np.rint((y - value) / measurement.wrap)
        if measurement.family.counts:
            value.clip(0, 1 if measurement.link == Link.LOGIT else None, out=value)

    def standard_error(self) -> Floats:
        """Return each particle's error for this observation, in standard deviations."""
        return np.asarray((self.y - self.numbers[0]) / self.numbers[1])

    def condition(self, expected: Floats | float, unexplained: float) -> None:
        """Allow for earlier errors, given which the standard error has this mean and variance."""
        self.numbers[0] += expected * self.numbers[1]
        self.numbers[1] *= math.sqrt(unexplained)

    def log_probabilities(self, side: float) -> Floats:
        """−inf for a particle under which the value is not defined."""
        one = self.measurement
        if one.distribution == "gaussian" and not side:
            value, error, _ = self.numbers
            found = log_normal(self.y - value, error * error)
        else:
            functions = addresses(one.family)
            if side:
                found = self._each(functions.at_most if side < 0 else functions.at_least)
            else:
                constant = self._each(functions.constant, 1 if _same(self.numbers[2]) else None)
                found = self._each(functions.density) + constant
        found[np.isnan(found)] = -np.inf
        return found - self.y if one.log and not side else found

    def place(self, side: float, weights: Floats, uniform: float) -> float:
        """Return the observation's quantile under all the particles, as a standard normal.

        A count or a censored value covers a range of places, of which `uniform` picks one.
        """
        from scipy.special import ndtri

        functions = addresses(self.measurement.family)
        every = max(len(weights) // _PLACING, 1)
        some = weights[::every] / weights[::every].sum()
        at_most, at_least = (
            float(np.nansum(some * np.exp(self._each(function, every=every))))
            for function in (functions.at_most, functions.at_least)
        )
        low, high = 1 - at_least, at_most
        low, high = (0.0, high) if side < 0 else (low, 1.0) if side > 0 else (low, high)
        return float(ndtri(np.clip(low + uniform * (high - low), 1e-16, 1 - 1e-16)))

    def _each(self, function: int, count: int | None = None, every: int = 1) -> Floats:
        numbers = np.ascontiguousarray(self.numbers[:, :count:every])
        found = np.empty(numbers.shape[1])
        _for_each(function, self.y, numbers, found)
        return found


def log_normal(residual: Floats, variance: Floats) -> Floats:
    return -0.5 * (residual * residual / variance + np.log(2 * math.pi * variance))


def _same(values: Floats) -> bool:
    return bool((values == values[0]).all())


@kernel
def _for_each(function: int, y: float, numbers: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = call_with_four(function, y, numbers[0, i], numbers[1, i], numbers[2, i])
