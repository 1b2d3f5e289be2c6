"""Counts, heavy tails, hidden variances and censored values, all by one quadrature."""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.observe.averages import Averages, make_averages
from enkbs.assimilation.observe.gaussian import Gaussian
from enkbs.assimilation.observe.innovations import Innovations
from enkbs.assimilation.observe.quadrature import PANELS, Value, at, likeliest, posterior
from enkbs.assimilation.observe.sensors import Sensors
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.models.distributions.family import Functions, Link, addresses
from enkbs.models.expressions import ZERO
from enkbs.models.fields import Field

_CONSTANT, _DENSITY, _AT_MOST, _AT_LEAST = range(len(Functions._fields))
_LOG_ERROR = int(Link.LOG_ERROR)
_FLATTEST = 1e-100  # a curvature


@part
class AnyDistribution(NamedTuple):
    sensors: Sensors
    functions: Integers  # (sensor, one of a family's `Functions`)
    links: Integers
    counts: Integers  # by sensor, 1 if its values are whole numbers
    numbers: Averages  # for each sensor in turn, its value where that is known, and its shape
    gaussian: Gaussian
    innovations: Innovations
    panels: Floats

    @inline
    def begin(self, ensemble: Ensemble) -> None:
        self.numbers.read(ensemble)

    @inline
    def condition(
        self, cell: tuple[int, int], y: float, mean: float, variance: float, error: float
    ) -> tuple[float, float, float]:
        j = cell[1]
        found = self.innovations
        value, shape = self.numbers.values[2 * j], self.numbers.values[2 * j + 1]
        for place, number in enumerate((mean, variance, y, value, math.sqrt(error), shape)):
            found.given[cell[0], j, place] = number
        if self.sensors.is_gaussian(cell):
            return self.gaussian.condition(cell, y, mean, variance, error)
        one = self._value(cell)
        side = self.sensors.side(cell)
        function = _DENSITY if side == 0 else _AT_MOST if side < 0 else _AT_LEAST
        log_mass, slope, curvature, left = posterior(
            self.functions[j, function], one, mean, variance, self.panels
        )
        if side == 0:
            log_mass += at(self.functions[j, _CONSTANT], one, mean)
        # A Gaussian value with this residual and variance would pull on the prediction alike.
        found.variance[cell] = 1.0 / max(abs(curvature), _FLATTEST)
        found.residual[cell] = slope * found.variance[cell]
        return log_mass, variance * slope, left

    @inline
    def _value(self, cell: tuple[int, int]) -> Value:
        given = self.innovations.given[cell[0], cell[1]]
        return Value(given[2], self.links[cell[1]], given[3], given[4], given[5])

    @inline
    def tail(self, cell: tuple[int, int], uniform: float) -> tuple[float, float]:
        """The logarithm of the value's share of one tail; and −1 for the lower, 1 for the upper.

        A count or a censored value covers a range of shares, of which `uniform` picks one.
        With 1, that is the largest.
        """
        j = cell[1]
        one, given = self._value(cell), self.innovations.given[cell[0], j]
        density = self.innovations.log_density[cell]
        side = self.sensors.side(cell)
        if side:
            return density + math.log(uniform), 1.0 * side
        by_size = one.link == _LOG_ERROR
        lower = one.y < one.value if by_size else likeliest(one)[0] < given[0]
        function = self.functions[j, _AT_MOST if lower else _AT_LEAST]
        share = posterior(function, one, given[0], given[1], self.panels).log_mass
        if not share > -math.inf:  # too far out to compute
            share = density
        if self.counts[j]:
            share += math.log1p((uniform - 1.0) * min(math.exp(density - share), 1.0))
        return min(share, 0.0), -1.0 if lower else 1.0

    def as_gaussian(self, found: Innovations, mildest: bool) -> Innovations:
        from scipy.special import ndtri_exp

        shares = 1.0 - np.random.default_rng(0).random(found.residual.shape)
        if mildest:
            shares[:] = 1.0
        signs = np.zeros_like(shares)
        _tails(self, shares, signs)
        placed = signs != 0
        scores = -signs[placed] * ndtri_exp(
            shares[placed].clip(max=math.log(0.5) if mildest else -1e-16)
        )
        residual = found.residual.copy()
        residual[placed] = scores * np.sqrt(found.variance[placed])
        return found._replace(residual=residual, variance=found.variance.copy())


@interruptible
def _tails(watch: Watch, distribution: AnyDistribution, shares: Floats, signs: Floats) -> None:
    """`shares` holds uniform numbers at first."""
    for row in range(shares.shape[0]):
        for j in range(shares.shape[1]):
            cell = row, j
            if watch.interrupted(1000):
                return
            seen = distribution.innovations.variance[cell] > 0
            if seen and not distribution.sensors.is_gaussian(cell):
                shares[cell], signs[cell] = distribution.tail(cell, shares[cell])


def any_distribution(
    problem: Problem, sensors: Sensors, ensemble: Ensemble, innovations: Innovations
) -> tuple[AnyDistribution, list[Field]]:
    measurements = [problem.measurements[name] for name in problem.roles.effects]
    expressions = []
    for one in measurements:
        value = one.value.then("log") if one.log else one.value
        expressions += [value if one.of_error else ZERO, one.full_shape]
    numbers, field = make_averages(problem.model, expressions, ensemble)
    distribution = AnyDistribution(
        sensors=sensors,
        functions=np.array([addresses(one.family) for one in measurements], np.int64),
        links=np.array([one.link for one in measurements], np.int64),
        counts=np.array([one.family.counts for one in measurements], np.int64),
        numbers=numbers,
        gaussian=Gaussian(),
        innovations=innovations,
        panels=np.zeros(PANELS),
    )
    return distribution, [field]
