"""The Kalman filter, on a root of the covariance, so that a vague start costs no digits."""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.analysis.gaussian import kalman_update
from enkbs.assimilation.analysis.innovations import Innovations
from enkbs.assimilation.analysis.serial_update import is_certain
from enkbs.assimilation.kalman.system import System
from enkbs.assimilation.kalman.transitions import Transitions
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.centring import NEGLIGIBLE
from enkbs.kernels.interrupts import Watch, for_same_types, interruptible_algebra
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, aligned, combine, dot, fill
from enkbs.kernels.simd import padded
from enkbs.models.error_regression import ErrorRegression


@part
class _State(NamedTuple):
    mean: Floats  # (time, variable)
    variance: Floats
    root: Floats  # (variable, column), with as many columns again for the noise
    spare: Floats  # like that
    forecast: Floats  # by sensor, the variance of its prediction before this time's updates

    @inline
    def predict(self, moves: Transitions, n: int, before: Floats, after: Floats, k: int) -> None:
        """Forecast to time k by the n-th transition, under these forcings at its two ends."""
        size = len(self.root)
        change, steady, ramp = moves.change[n], moves.steady[n], moves.ramp[n]
        for i in range(size):
            combine(self.spare, i, change[i], self.root, size)
            add(self.spare, i, 1.0, self.root, i)
            move = 0.0
            for c in range(size):
                self.spare[i, size + c] = moves.root[n, i, c]
                move += change[i, c] * self.mean[k - 1, c]
                move += steady[i, c] * before[c] + ramp[i, c] * (after[c] - before[c])
            self.mean[k, i] = self.mean[k - 1, i] + move
        self._triangulate()

    @inline
    def _triangulate(self) -> None:
        """Make the root square again, by modified Gram-Schmidt."""
        size = len(self.root)
        for i in range(size):
            fill(self.root, i, 0.0)
        for i in range(size):
            squares = dot(self.spare, i, self.spare, i)
            self.root[i, i] = math.sqrt(squares)
            for below in range(i + 1, size if squares > NEGLIGIBLE else 0):
                share = dot(self.spare, below, self.spare, i) / squares
                add(self.spare, below, -share, self.spare, i)
                self.root[below, i] = share * self.root[i, i]

    @inline
    def spread_of(self, slopes: Floats) -> float:
        """Return the variance of a prediction, whose own row of the root is left in spare[0]."""
        combine(self.spare, 0, slopes, self.root, len(self.root))
        return dot(self.spare, 0, self.spare, 0)

    @inline
    def regress(self, k: int, shift: float, left: float, variance: float) -> None:
        """Potter's update, in which that prediction moves so far and keeps this share."""
        stretch = math.sqrt(left) - 1.0
        for i in range(len(self.root)):
            slope = dot(self.root, i, self.spare, 0) / variance
            self.mean[k, i] += slope * shift
            add(self.root, i, slope * stretch, self.spare, 0)


@part
class _Record(NamedTuple):
    kinds: Integers  # by interval, the number of its transition
    correlation: ErrorRegression
    operator: Floats  # the slopes of the present observation
    before: Floats  # the rest are as in `System`
    after: Floats
    slopes: Floats
    offsets: Floats
    errors: Floats
    values: Floats  # (time, sensor)

    @inline
    def decorrelated(self, k: int, j: int) -> tuple[float, float]:
        """Set `operator` for the observation less what earlier errors say of its own.

        Return the offset of its prediction, and the variance of the error that is left.
        """
        correlation, errors = self.correlation, self.errors[k]
        number, offset = k * errors.size + j, self.offsets[k, j]
        for c in range(self.operator.size):
            self.operator[c] = self.slopes[j, c]
        for q in range(correlation.neighbours()):
            if correlation.earlier[number, q] >= 0:
                i = correlation.earlier[number, q] % errors.size
                slope = correlation.weights[number, q] * math.sqrt(errors[j] / errors[i])
                offset += slope * (self.values[k, i] - self.offsets[k, i])
                for c in range(self.operator.size):
                    self.operator[c] -= slope * self.slopes[i, c]
        return offset, errors[j] * correlation.share_left(number)


def kalman_filter(
    system: System, moves: Transitions, kinds: Integers, values: Floats, found: Innovations
) -> tuple[Floats, Floats]:
    """Fill in the innovations, and return the means and the variances by (time, variable)."""
    size = len(system.mean)
    mean, variance = np.empty((2, len(values), size))
    root, spare = aligned(2, size, padded(2 * size))
    mean[0] = system.mean
    root[:, : system.root.shape[1]] = system.root
    arrays = system.before, system.after, system.slopes, system.offsets, system.errors, values
    record = _Record(kinds, system.correlation, np.zeros(size), *map(np.ascontiguousarray, arrays))
    state = _State(mean, variance, root, spare, np.zeros(values.shape[1]))
    _run(state, moves, record, found)
    return mean, variance


@interruptible_algebra
def _filter(
    watch: Watch,
    state: _State,
    moves: Transitions,
    record: _Record,
    found: Innovations,
) -> None:
    size = len(state.root)
    for k in range(len(record.values)):
        if k:
            state.predict(moves, record.kinds[k - 1], record.before[k - 1], record.after[k - 1], k)
        for j in range(len(record.slopes)):
            state.forecast[j] = state.spread_of(record.slopes[j])
        for j in range(len(record.slopes)):
            y = record.values[k, j]
            if math.isnan(y):
                continue
            mean, error = record.decorrelated(k, j)
            for i in range(size):
                mean += record.operator[i] * state.mean[k, i]
            variance = state.spread_of(record.operator)
            found.residual[k, j], found.variance[k, j] = y - mean, 0.0
            defined = math.isfinite(variance + error + mean)
            if defined and is_certain(variance + error, mean, state.forecast[j]):
                continue
            found.variance[k, j] = variance + error
            found.log_density[k, j], shift, left = kalman_update(y - mean, variance, error)
            if variance > NEGLIGIBLE:
                state.regress(k, shift, left, variance)
        for i in range(size):
            state.variance[k, i] = dot(state.root, i, state.root, i)
        if watch.interrupted(size * state.root.size):
            return


_run = for_same_types(_filter)
