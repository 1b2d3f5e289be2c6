"""One step back of the localized smoother, as `local_smoother` defines it.

In each patch the change is R Sᵀ (S Sᵀ + ridge)⁻¹ D, which equals R (SᵀS + ridge)⁻¹ SᵀD. The first
form has a matrix of the size of the predictors, and the second of the size of the members, so the
smaller is taken. Either is Qᵀ G⁻¹ P. Cholesky's elimination turns [G, P, Q] into [U, Y, Z], and the
change is then ZᵀY.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from enkbs.assimilation.smoother.cover import Cover, Lists
from enkbs.base.arrays import Flags, Floats, Matrix
from enkbs.kernels.blocks import SLACK, add_products
from enkbs.kernels.centring import NEGLIGIBLE, centre
from enkbs.kernels.interfaces import indirect
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, dot, dot_four, fill, member_mask, subtract
from enkbs.kernels.simd import LANES, fma, lanes, load, packs, padded, store

_RIDGE = 0.3  # of the mean eigenvalue of SᵀS: it damps what the members share by chance
_ROUNDING = 1e-11  # a spread below this share of the mean counts as none


class StepBack(Protocol):
    """The `state` is the smoother's members, as (row, padded member). It is changed in place."""

    @indirect
    def begin(self, state: Matrix, updated: Matrix, following: Matrix) -> None:
        """Take the state from x_{k+1} to a⁺_k + b (x_{k+1} − a_{k+1})."""

    @indirect
    def regress(self, watch: Watch, state: Matrix, first: int, stop: int) -> bool:
        """Add the changes of these patches. Return False if the user has interrupted."""

    @indirect
    def finish(self, state: Matrix, updated: Matrix) -> None:
        """Scale the changes back in each row whose whole change overshoots."""


@part
class Patches(NamedTuple):
    members: int
    mask: Floats
    predictors: Lists
    targets: Lists
    units: Floats  # by row, A over its length, or 0 if the members have no spread
    differences: Floats  # by row, x − a over that length
    residuals: Floats  # by row, R
    slopes: Floats  # by row, b times that length
    varies: Flags  # by row, whether the members have a spread
    # Each thread needs its own copy of the rest.
    near: Floats  # [S, D] of a patch
    system: Floats  # [G, P, Q]
    changes: Floats  # of four targets

    @inline
    def begin(self, state: Floats, updated: Floats, following: Floats) -> None:
        units, residuals = self.units, self.residuals
        for c in range(len(state)):
            mean, variance = centre(units, c, following, c, self.mask, self.members)
            earlier = centre(residuals, c, updated, c, self.mask, self.members)[1]
            factor = slope = 0.0
            self.varies[c] = variance > max((_ROUNDING * mean) ** 2, NEGLIGIBLE)
            if self.varies[c]:
                factor = 1.0 / math.sqrt(variance * (self.members - 1))
                if earlier > NEGLIGIBLE:
                    covariance = dot(residuals, c, units, c) / (self.members - 1)
                    slope = (covariance / variance) ** 2 * covariance / earlier
            self.slopes[c] = slope / factor if factor else 0.0
            for p in packs(state):
                anomaly = load(units, c, p)
                difference = load(state, c, p) - load(following, c, p)
                store(state, c, p, fma(slope, difference, load(updated, c, p)))
                store(residuals, c, p, fma(-slope, anomaly, load(residuals, c, p)))
                store(units, c, p, factor * anomaly)
                store(self.differences, c, p, factor * difference)

    @inline
    def regress(self, watch: Watch, state: Floats, first: int, stop: int) -> bool:
        width, predictors, targets = state.shape[1], self.predictors, self.targets
        for n in range(first, stop):
            count = predictors.starts[n + 1] - predictors.starts[n]
            size = min(count + -count % LANES, width)
            end = size + width + targets.starts[n + 1] - targets.starts[n]
            for i in range(size):
                for p in range(0, end + SLACK, LANES):
                    store(self.system, i, p, 0.0)
            trace = self._read_predictors(n)
            if size < width:
                self._pose_by_predictor(n, size)
            else:
                self._pose_by_member(n)
            for i in range(size):
                self.system[i, i] += _RIDGE / self.members * trace if trace > 0 else 1.0
            for i in range(0, size, LANES):
                add_products(self.system[i:], self.system, i, self.system, i, (i, end), -1.0)
                self._eliminate_within(i, end)
            self._add_changes(state, n, size)
            if watch.interrupted(size * (size + count) * end):
                return False
        return True

    @inline
    def finish(self, state: Floats, updated: Floats) -> None:
        spare, units = self.residuals, self.units  # the step is done with both
        for c in range(len(state)):
            subtract(spare, c, state, c, updated, c)
            centre(spare, c, spare, c, self.mask, self.members)
            variance = centre(units, c, updated, c, self.mask, self.members)[1]
            squares, explained = dot(spare, c, spare, c), -dot(spare, c, units, c)
            if squares > max(explained, 0.0):
                share, slope = max(explained, 0.0) / squares, self.slopes[c]
                own = slope**2 * centre(spare, c, self.differences, c, self.mask, self.members)[1]
                kept = math.sqrt(variance / own) if own > variance else 1.0
                for p in packs(state):
                    first = slope * load(self.differences, c, p)
                    second = load(state, c, p) - load(updated, c, p) - first
                    store(state, c, p, load(updated, c, p) + fma(share, second, kept * first))

    @inline
    def _read_predictors(self, n: int) -> float:
        """Fill in `near`, with rows of zeros up to a whole pack, and return the trace of SᵀS."""
        predictors, near, width = self.predictors, self.near, self.mask.shape[1]
        first, trace = predictors.starts[n], 0.0
        count = predictors.starts[n + 1] - first
        for e in range(count):
            row, taper = predictors.rows[first + e], predictors.weights[first + e]
            trace += taper * self.varies[row]
            root = math.sqrt(taper)
            for p in packs(self.mask):
                store(near, e, p, root * load(self.units, row, p))
                store(near, e, width + p, root * load(self.differences, row, p))
        for e in range(count, count + -count % LANES):
            fill(near, e, 0.0)
        return trace

    @inline
    def _pose_by_predictor(self, n: int, size: int) -> None:
        """Lay the system out as [S Sᵀ, D, S Rᵀ]."""
        system, near, width = self.system, self.near, self.mask.shape[1]
        predictors, targets = self.predictors, self.targets
        for i in range(predictors.starts[n + 1] - predictors.starts[n]):
            row = predictors.rows[predictors.starts[n] + i]
            root = math.sqrt(predictors.weights[predictors.starts[n] + i])
            for j in range(i - i % LANES, size, LANES):
                four = j, j + 1, j + 2, j + 3
                store(system, i, j, root * dot_four(self.units, row, near, four))
            for p in packs(self.mask):
                store(system, i, size + p, load(near, i, width + p))
        for e in range(targets.starts[n + 1] - targets.starts[n]):
            row, column = targets.rows[targets.starts[n] + e], size + width + e
            for i in range(0, size, LANES):
                found = lanes(dot_four(self.residuals, row, near, (i, i + 1, i + 2, i + 3)))
                for r in range(LANES):
                    system[i + r, column] = found[r]

    @inline
    def _pose_by_member(self, n: int) -> None:
        """Lay the system out as [SᵀS, SᵀD, Rᵀ]."""
        system, targets, width = self.system, self.targets, self.mask.shape[1]
        count = self.predictors.starts[n + 1] - self.predictors.starts[n]
        for i in range(0, width, LANES):
            add_products(system[i:], self.near, i, self.near, count, (i, 2 * width), 1.0)
        for e in range(targets.starts[n + 1] - targets.starts[n]):
            row = targets.rows[targets.starts[n] + e]
            for i in range(width):
                system[i, 2 * width + e] = self.residuals[row, i]

    @inline
    def _eliminate_within(self, first: int, end: int) -> None:
        """Eliminate among four rows, from which all earlier ones have been taken."""
        system = self.system
        for i in range(first, first + LANES):
            factor = 1.0 / math.sqrt(system[i, i])
            for p in range(first, end, LANES):
                store(system, i, p, factor * load(system, i, p))
            for below in range(i + 1, first + LANES):
                share = -system[i, below]
                for p in range(first, end, LANES):
                    store(system, below, p, fma(share, load(system, i, p), load(system, below, p)))

    @inline
    def _add_changes(self, state: Floats, n: int, size: int) -> None:
        system, targets, width = self.system, self.targets, state.shape[1]
        first = targets.starts[n]
        count = targets.starts[n + 1] - first
        for e in range(0, count, LANES):
            for r in range(LANES):
                for p in packs(state):
                    store(self.changes, r, size + p, 0.0)
            columns = size, size + width
            add_products(self.changes, system, size + width + e, system, size, columns, 1.0)
            for r in range(min(LANES, count - e)):
                row, share = targets.rows[first + e + r], targets.weights[first + e + r]
                for p in packs(state):
                    change = load(self.changes, r, size + p)
                    store(state, row, p, fma(share, change, load(state, row, p)))


def blank_patches(cover: Cover, rows: int, members: int, threads: int) -> list[Patches]:
    """Return a part for each thread. They share what `begin` finds."""
    near, own = (int(np.diff(one.starts).max()) for one in (cover.predictors, cover.targets))
    width = padded(members)
    units, differences, residuals = aligned(3, rows, width)
    shared = units, differences, residuals, np.zeros(rows), np.zeros(rows, bool)
    return [
        Patches(
            members,
            member_mask(members),
            cover.predictors,
            cover.targets,
            *shared,
            near=aligned(padded(near), 2 * width + SLACK),
            system=aligned(width, 2 * width + padded(own) + SLACK),
            changes=aligned(LANES, 2 * width + SLACK),
        )
        for _ in range(threads)
    ]
