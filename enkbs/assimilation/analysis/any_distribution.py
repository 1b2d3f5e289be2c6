"""Counts, heavy tails, hidden variances and censored values, all by one quadrature.

A Gaussian fitted after each such value in turn would depend on their order. So the values of one
quantity at one time are set aside, and the product of their likelihoods makes a single update. Two
columns measure one quantity if their predictions are affine functions of each other.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.averages import Averages, make_averages
from enkbs.assimilation.analysis.innovations import Innovations
from enkbs.assimilation.analysis.likelihoods import (
    Likelihoods,
    Value,
    at,
    blank_likelihoods,
    likeliest,
)
from enkbs.assimilation.analysis.quadrature import PANELS, Posterior, posterior
from enkbs.assimilation.analysis.sensors import Sensors
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.kernels.centring import NEGLIGIBLE
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import dot
from enkbs.models.distributions.family import Functions, Link, addresses
from enkbs.models.expressions import ZERO
from enkbs.models.fields import Field
from enkbs.models.measurements import Measurement

_CONSTANT, _DENSITY, _AT_MOST, _AT_LEAST = range(len(Functions._fields))
_MEAN, _VARIANCE, _Y, _VALUE, _ERROR, _SHAPE, _PROBABILITY = range(7)  # in `Innovations.given`
_LOG_ERROR = int(Link.LOG_ERROR)
_FLATTEST = 1e-100  # a curvature
_AFFINE = 1 - 1e-9  # a squared correlation


@part
class AnyDistribution(NamedTuple):
    sensors: Sensors
    functions: Integers  # (sensor, one of a family's `Functions`)
    links: Integers
    counts: Integers  # by sensor, 1 if its values are whole numbers
    next_alike: Integers  # by sensor, the next one that reads the same variables, or −1
    numbers: Averages  # for each sensor in turn, its value where that is known, and its shape
    innovations: Innovations
    waiting: Flags  # by sensor, whether some of its values have been set aside
    likelihoods: Likelihoods  # of the values in the present update
    cells: Integers  # the reading and the sensor of each of those
    panels: Floats

    @inline
    def begin(self, ensemble: Ensemble) -> None:
        self.numbers.read(ensemble)

    @inline
    def set_aside(self, cell: tuple[int, int], y: float, mean: float, error: float) -> bool:
        j = cell[1]
        given = self.innovations.given[cell[0], j]
        given[_MEAN], given[_Y], given[_ERROR] = mean, y, math.sqrt(error)
        given[_VALUE], given[_SHAPE] = self.numbers.values[2 * j], self.numbers.values[2 * j + 1]
        if self.sensors.is_gaussian(cell):
            return False
        self.waiting[j] = True
        return True

    @inline
    def is_waiting(self, j: int) -> bool:
        return bool(self.waiting[j])

    @routine
    def condition(
        self, ensemble: Ensemble, j: int, first: int, stop: int, variance: float
    ) -> tuple[float, float]:
        count = self._gather(ensemble, j, first, stop)
        prior = ensemble.means[self.sensors.row[j]]
        # For the diagnostics, each value also gets its innovation given the values before it.
        shift, left, log_mass = 0.0, 1.0, 0.0
        for i in range(count):
            mean, spread = prior + shift, variance * left
            found = posterior(self.likelihoods, i, i + 1, mean, spread, math.nan, self.panels)
            self._note_innovation(i, mean, spread, found)
            log_mass += found.log_mass
            shift, left = shift + spread * found.slope, left * found.left
            if math.isnan(log_mass + shift + left):
                return math.nan, math.nan
        if count == 1:
            return shift, left
        found = posterior(self.likelihoods, 0, count, prior, variance, prior + shift, self.panels)
        for i in range(count):
            cell = self.cells[i, 0], self.cells[i, 1]
            self.innovations.log_density[cell] += (found.log_mass - log_mass) / count
        return variance * found.slope, found.left

    @inline
    def _gather(self, ensemble: Ensemble, j: int, first: int, stop: int) -> int:
        """Collect the waiting values that measure the same quantity as sensor j, and count them."""
        sensors, anomalies = self.sensors, ensemble.anomalies
        row = sensors.row[j]
        squares = dot(anomalies, row, anomalies, row)
        count, other = 0 * j, j
        while other >= 0:
            other_row = sensors.row[other]
            slope = 1.0
            is_same = self.waiting[other]
            if is_same and other_row != row:
                product = dot(anomalies, other_row, anomalies, row)
                slope = product / squares
                explained = _AFFINE * dot(anomalies, other_row, anomalies, other_row)
                is_same = squares > NEGLIGIBLE and slope * product > explained
            offset = ensemble.means[other_row] - slope * ensemble.means[row]
            for reading in range(first, stop if is_same else first):
                cell = reading, other
                if not (math.isnan(sensors.values[cell]) or sensors.is_gaussian(cell)):
                    side = sensors.side(cell)
                    kind = _DENSITY if side == 0 else _AT_MOST if side < 0 else _AT_LEAST
                    function = self.functions[other, kind]
                    self.likelihoods.put(count, function, self._value(cell), offset, slope)
                    self.cells[count, 0], self.cells[count, 1] = cell
                    count += 1
                self.waiting[other] = False
            other = self.next_alike[other]
        return count

    @inline
    def _note_innovation(self, i: int, mean: float, variance: float, found: Posterior) -> None:
        """Record the innovation of the i-th observation, given the moments before it."""
        innovations = self.innovations
        cell = self.cells[i, 0], self.cells[i, 1]
        given, scale = innovations.given[cell[0], cell[1]], self.likelihoods.slope(i)
        given[_MEAN] = self.likelihoods.prediction(i, mean)
        given[_VARIANCE] = scale * scale * variance
        given[_PROBABILITY] = innovations.log_density[cell] = found.log_mass
        if self.sensors.side(cell) == 0:
            constant = self.functions[cell[1], _CONSTANT]
            given[_PROBABILITY] += at(constant, self._value(cell), given[_MEAN])
            # On a log scale, the density of the value itself has the factor 1/value.
            jacobian = given[_Y] if self.sensors.log[cell[1]] else 0.0
            innovations.log_density[cell] = given[_PROBABILITY] - jacobian
        # A Gaussian value with this residual and variance would pull on the prediction alike.
        innovations.variance[cell] = scale * scale / max(abs(found.curvature), _FLATTEST)
        innovations.residual[cell] = found.slope / scale * innovations.variance[cell]

    @inline
    def _value(self, cell: tuple[int, int]) -> Value:
        given = self.innovations.given[cell[0], cell[1]]
        return Value(given[_Y], self.links[cell[1]], given[_VALUE], given[_ERROR], given[_SHAPE])

    @inline
    def tail(self, cell: tuple[int, int], uniform: float) -> tuple[float, float]:
        """Return the observation's log probability in one tail, and −1 if that is the lower, else
        1.

        A count or a censored value covers a range of shares, of which `uniform` picks one.
        With 1, that is the largest.
        """
        j = cell[1]
        one, given = self._value(cell), self.innovations.given[cell[0], j]
        mean, variance, density = given[_MEAN], given[_VARIANCE], given[_PROBABILITY]
        side = self.sensors.side(cell)
        if side:
            return density + math.log(uniform), 1.0 * side
        by_size = one.link == _LOG_ERROR
        lower = one.y < one.value if by_size else likeliest(one)[0] < mean
        self.likelihoods.put(0, self.functions[j, _AT_MOST if lower else _AT_LEAST], one, 0.0, 1.0)
        share = posterior(self.likelihoods, 0, 1, mean, variance, math.nan, self.panels).log_mass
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
    next_alike, most_alike = _alike(measurements, problem.model.variables)
    room = most_alike * problem.reading_layout.widest
    distribution = AnyDistribution(
        sensors=sensors,
        functions=np.array([addresses(one.family) for one in measurements], np.int64),
        links=np.array([one.link for one in measurements], np.int64),
        counts=np.array([one.family.counts for one in measurements], np.int64),
        next_alike=next_alike,
        numbers=numbers,
        innovations=innovations,
        waiting=np.zeros(len(measurements), bool),
        likelihoods=blank_likelihoods(room),
        cells=np.zeros((room, 2), np.int64),
        panels=np.zeros(PANELS),
    )
    return distribution, [field]


def _alike(measurements: Sequence[Measurement], variables: Sequence[str]) -> tuple[Integers, int]:
    """Return each sensor's next one that reads the same variables, and the most that do so."""
    known = frozenset(variables)
    groups = defaultdict(list)
    for j, one in enumerate(measurements):
        groups[known.intersection(one.predicted.leaves), one.footprint].append(j)
    following = np.full(len(measurements), -1)
    for group in groups.values():
        following[group[:-1]] = group[1:]
    return following, max(map(len, groups.values()))
