"""The likelihoods of several values, as functions of the one quantity h that they all measure."""

import math
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.calls import call_with_four
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.models.distributions.family import Link

_IDENTITY, _LOG, _LOGIT = int(Link.IDENTITY), int(Link.LOG), int(Link.LOGIT)
_Y, _VALUE, _ERROR, _SHAPE, _OFFSET, _SLOPE = range(6)


class Value(NamedTuple):
    """One value, with the numbers of its distribution. Its prediction replaces one of them."""

    y: float
    link: int
    value: float
    error: float
    shape: float


@part
class Likelihoods(NamedTuple):
    """The prediction for each value is offset + slope·h."""

    functions: Integers  # the address of each value's log-likelihood
    links: Integers
    numbers: Floats

    @inline
    def put(self, i: int, function: int, one: Value, offset: float, slope: float) -> None:
        self.functions[i], self.links[i] = function, one.link
        row = self.numbers[i]
        row[_Y], row[_VALUE], row[_ERROR], row[_SHAPE] = one.y, one.value, one.error, one.shape
        row[_OFFSET], row[_SLOPE] = offset, slope

    @inline
    def slope(self, i: int) -> float:
        return float(self.numbers[i, _SLOPE])

    @inline
    def prediction(self, i: int, h: float) -> float:
        return float(self.numbers[i, _OFFSET] + self.numbers[i, _SLOPE] * h)

    @inline
    def log_product(self, first: int, stop: int, h: float) -> float:
        total = 0.0
        for i in range(first, stop):
            total += at(self.functions[i], self._value(i), self.prediction(i, h))
        return total

    @inline
    def peak(self, i: int) -> tuple[float, float]:
        """About the h under which the i-th value is likeliest, and the least width of that peak."""
        centre, width = likeliest(self._value(i))
        return (centre - self.numbers[i, _OFFSET]) / self.slope(i), width / abs(self.slope(i))

    @inline
    def _value(self, i: int) -> Value:
        row = self.numbers[i]
        return Value(row[_Y], self.links[i], row[_VALUE], row[_ERROR], row[_SHAPE])


def blank_likelihoods(room: int) -> Likelihoods:
    return Likelihoods(np.zeros(room, np.int64), np.zeros(room, np.int64), np.zeros((room, 6)))


@inline
def at(function: int, one: Value, h: float) -> float:
    """Evaluate one of a family's functions for the prediction h."""
    value, error = one.value, one.error
    if one.link == _IDENTITY:
        value = h
    elif one.link == _LOG:
        value = math.exp(h)
    elif one.link == _LOGIT:
        value = 1.0 / (1.0 + math.exp(-h))
    else:
        error = math.exp(h)
    return call_with_four(function, one.y, value, error, one.shape)


@inline
def likeliest(one: Value) -> tuple[float, float]:
    """About the h under which y is likeliest, and the least width of that peak."""
    if one.link == _IDENTITY:
        return one.y, one.error
    if one.link == _LOG:
        return math.log(max(one.y, 0.5)), 1.0 / math.sqrt(1.0 + one.y)
    if one.link == _LOGIT:
        odds = max(one.y, 0.5) / max(one.shape - one.y, 0.5)
        return math.log(odds), 1.0 / math.sqrt(1.0 + one.y)
    return math.log(abs(one.y - one.value)), 1.0
