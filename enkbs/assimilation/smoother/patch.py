"""The regression in one patch, as `patch_smoother` defines it.

With S = √C A and D = √C (x_{k+1} − a_{k+1})/σ, and B the anomalies of a⁺ at the patch's own points,
the change is B (SᵀS + ridge)⁻¹ SᵀD. Cholesky's elimination turns [SᵀS + ridge, SᵀD, Bᵀ] into
[U, Y, Z], and the change is then ZᵀY.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.blocks import SLACK, add_products
from enkbs.kernels.interrupts import Watch, interruptible_algebra
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, dot, fill, member_mask
from enkbs.kernels.simd import LANES, fma, load, packs, padded, splat, store, total

_RIDGE = 0.3  # of the mean eigenvalue: it damps what the members share by chance
_NEGLIGIBLE = 1e-3  # a taper, in the corners of a patch
ROUNDING = 1e-11  # of a value


@part
class Windows(NamedTuple):
    """The points around each node, as (axis, node, entry). Fewer axes than three come last."""

    shape: Integers  # of the grid
    counts: Integers  # by axis, how many entries are in use
    indices: Integers
    weights: Floats
    of_field: Floats  # a factor on the weights

    @routine
    def around(self, node: Integers, least: float, rows: Integers, out: Floats) -> int:
        """List the rows that weigh over the least, and return how many."""
        found = 0
        for field in range(self.of_field.size):
            first = field * self.shape[0] * self.shape[1] * self.shape[2]
            for i in range(self.counts[0] if self.of_field[field] else 0):
                for j in range(self.counts[1]):
                    outer = self.weights[0, node[0], i] * self.weights[1, node[1], j]
                    line = self.indices[0, node[0], i] * self.shape[1] + self.indices[1, node[1], j]
                    for k in range(self.counts[2]):
                        rows[found] = first + line * self.shape[2] + self.indices[2, node[2], k]
                        out[found] = outer * self.weights[2, node[2], k]
                        keep = out[found] > least
                        out[found] *= self.of_field[field]
                        found += keep
        return found


@part
class Step(NamedTuple):
    """Each is (row, padded member)."""

    updated: Floats  # a⁺_k
    following: Floats  # a_{k+1}
    smoothed: Floats  # x_{k+1}
    result: Floats  # x_k, to which each patch adds its change


@part
class Patch(NamedTuple):
    members: int
    mask: Floats
    tapers: Windows
    hats: Windows
    rows: Integers
    weights: Floats
    near: Floats  # [S, D]
    system: Floats  # what is eliminated
    changes: Floats  # of four rows

    @routine
    def regress(self, step: Step, node: Integers) -> None:
        width = step.result.shape[1]
        count = self.tapers.around(node, _NEGLIGIBLE, self.rows, self.weights)
        trace = self._read_predictors(step, count)
        own = self.hats.around(node, 0.0, self.rows, self.weights)
        self._begin_system(step, own, _RIDGE / self.members * trace if trace > 0 else 1.0)
        stop = 2 * width + own
        for i in range(0, width, LANES):
            block = self.system[i:]
            add_products(block, self.near, i, self.near, count, (i, 2 * width), 1.0)
            add_products(block, self.system, i, self.system, i, (i, stop), -1.0)
            self._eliminate_within(i, stop)
        for e in range(0, own, LANES):
            for r in range(LANES):
                fill(self.changes, r, 0.0)
            columns = width, 2 * width
            add_products(self.changes, self.system, 2 * width + e, self.system, width, columns, 1.0)
            for r in range(min(LANES, own - e)):
                row = self.rows[e + r]
                for p in packs(step.result):
                    change = load(self.changes, r, width + p)
                    store(step.result, row, p, load(step.result, row, p) + change)

    @inline
    def _read_predictors(self, step: Step, count: int) -> float:
        """Fill in `near`, and return the trace of SᵀS."""
        width = step.result.shape[1]
        trace = 0.0
        for e in range(count):
            row = self.rows[e]
            mean = dot(step.following, row, self.mask, 0) / self.members
            sums = splat(0.0)
            for p in packs(self.mask):
                anomaly = (load(step.following, row, p) - mean) * load(self.mask, 0, p)
                sums = fma(anomaly, anomaly, sums)
            squares = total(sums)
            telling = squares > (ROUNDING * mean) ** 2  # a point with no spread is not
            factor = math.sqrt(self.weights[e] / squares) if telling else 0.0
            trace += self.weights[e] * telling
            for p in packs(self.mask):
                value = load(step.following, row, p)
                store(self.near, e, p, factor * (value - mean) * load(self.mask, 0, p))
                store(self.near, e, width + p, factor * (load(step.smoothed, row, p) - value))
        return trace

    @inline
    def _begin_system(self, step: Step, own: int, ridge: float) -> None:
        """Lay the system out as [ridge, 0, Bᵀ]."""
        width = step.result.shape[1]
        for i in range(width):
            fill(self.system, i, 0.0)
            self.system[i, i] = ridge
        for e in range(own):
            row = self.rows[e]
            mean = dot(step.updated, row, self.mask, 0) / self.members
            for i in range(self.members):
                self.system[i, 2 * width + e] = self.weights[e] * (step.updated[row, i] - mean)

    @inline
    def _eliminate_within(self, first: int, stop: int) -> None:
        """Among four rows, from which all earlier ones have been taken."""
        system = self.system
        for i in range(first, first + LANES):
            factor = 1.0 / math.sqrt(system[i, i])
            for p in range(first, stop, LANES):
                store(system, i, p, factor * load(system, i, p))
            for below in range(i + 1, first + LANES):
                share = -system[i, below]
                for p in range(first, stop, LANES):
                    store(system, below, p, fma(share, load(system, i, p), load(system, below, p)))


def blank_patch(members: int, tapers: Windows, hats: Windows) -> Patch:
    near, own = (len(one.of_field) * math.prod(one.counts.tolist()) for one in (tapers, hats))
    width = padded(members)
    return Patch(
        members,
        member_mask(members),
        tapers,
        hats,
        rows=np.zeros(max(near, own), np.int64),
        weights=np.zeros(max(near, own)),
        near=aligned(near, 2 * width + SLACK),
        system=aligned(width, 2 * width + padded(own) + SLACK),
        changes=aligned(LANES, 2 * width + SLACK),
    )


@interruptible_algebra
def regress_patches(watch: Watch, patch: Patch, step: Step, nodes: Integers) -> None:
    """Regress the patches around these nodes, which are (node, axis)."""
    for n in range(len(nodes)):
        patch.regress(step, nodes[n])
        if watch.interrupted(patch.members * patch.system.size):
            return
