"""Go back on a grid, by a regression among the members in each of many overlapping patches.

With a the filter's members, a⁺ the same after the update that follows, and ′ for anomalies:

    x_k = a⁺_k + a⁺′_k T,    T = (Aᵀ C A + ridge)⁻¹ Aᵀ C (x_{k+1} − a_{k+1})/σ,    A = a′_{k+1}/σ

C tapers the points around a node, and each point takes T linearly between the nodes around it. So
the cost does not grow with the radius, and no matrix is larger than members × members.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.localization import gaspari_cohn
from enkbs.assimilation.regress.local import LocalRegression
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.rows import pad
from enkbs.models.grids.grid import Axis, Grid

_NARROWER = 0.5  # than the filter's radius, since a patch must have fewer patterns than members
_LEAST = 1.5  # steps, for that radius
_RIDGE = 0.3  # of the mean eigenvalue: it damps what the members share by chance
_PREDICTORS = 4  # points of a patch for each member; of more, it reads only some
_BATCH = 1 << 18  # values, in the patches that are solved together


class _Windows(NamedTuple):
    """Along one axis, as (node, entry)."""

    indices: Integers
    weights: Floats


class PatchSmoother:
    """It stands at the segment that it last went `back` through."""

    def __init__(self, count: int, grid: Grid, radii: Sequence[float], with_members: bool) -> None:
        self.count = count
        self.grid = grid
        self.with_members = with_members
        most = math.ceil((_PREDICTORS * count) ** (1 / len(grid.axes)))
        both = [_windows(axis, radius, most) for axis, radius in zip(grid.axes, radii, strict=True)]
        self.tapers, self.hats = zip(*both, strict=True)
        self.state = self.members = np.empty(0)

    def back(self, links: LocalRegression, filtered: Floats) -> None:
        count = self.count
        self.mean, self.variance = np.empty((2, *filtered.shape[:2]))
        if self.with_members:
            self.members = np.empty_like(filtered)
        if not self.state.size:
            self.state = filtered[-1, :, :count].copy()
        for k in reversed(range(len(filtered))):
            if k < len(filtered) - 1:
                self.state = self._step(links.updated[k, :, :count], filtered[k + 1, :, :count])
            self.mean[k] = self.state.mean(axis=1)
            self.variance[k] = self.state.var(axis=1, ddof=1)
            if self.with_members:
                self.members[k] = pad(self.state)

    def representatives(self) -> Floats:
        return self.members[..., : self.count]

    def _step(self, updated: Floats, following: Floats) -> Floats:
        count = self.count
        anomalies = following - following.mean(axis=1, keepdims=True)
        squares = np.einsum("im,im->i", anomalies, anomalies)
        # A point with no spread tells nothing.
        telling = squares > (1e-11 * following[:, 0]) ** 2
        precision = np.divide(1.0, squares, out=np.zeros_like(squares), where=telling)
        surprise = self.state
        surprise -= following
        result = updated.copy()
        fields = len(result) // self.grid.points
        entries = fields * math.prod(one.indices.shape[1] for one in self.tapers)
        for nodes in self._batches(_BATCH // (count * max(entries, count)) + 1):
            rows, tapers = self._around(self.tapers, nodes, fields)
            near = anomalies[rows]
            weighted = (near * (tapers * precision[rows])[..., None]).swapaxes(1, 2)
            gram = weighted @ near
            ridge = _RIDGE / count * np.trace(gram, axis1=1, axis2=2)
            gram += np.where(ridge > 0, ridge, 1.0)[:, None, None] * np.eye(count)
            own, hats = self._around(self.hats, nodes, fields)
            before = updated[own]
            before = (before - before.mean(axis=2, keepdims=True)) * hats[..., None]
            gains = np.linalg.solve(gram, before.swapaxes(1, 2)).swapaxes(1, 2)
            changes = gains @ (weighted @ surprise[rows])
            for node_rows, change, used in zip(own, changes, hats > 0, strict=True):
                result[node_rows[used]] += change[used]
        return result

    def _batches(self, size: int) -> list[Integers]:
        """The nodes, as (axis, node)."""
        nodes = np.array(list(product(*(range(len(one.indices)) for one in self.hats)))).T
        return [nodes[:, first : first + size] for first in range(0, nodes.shape[1], size)]

    def _around(
        self, windows: Sequence[_Windows], nodes: Integers, fields: int
    ) -> tuple[Integers, Floats]:
        """The rows of the state in each node's window, and their weights, as (node, entry)."""
        rows = np.tile(np.arange(fields), (nodes.shape[1], 1))
        weights = np.ones(rows.shape)
        for size, window, at in zip(self.grid.shape, windows, nodes, strict=True):
            rows = (rows[:, :, None] * size + window.indices[at][:, None]).reshape(len(at), -1)
            weights = (weights[:, :, None] * window.weights[at][:, None]).reshape(len(at), -1)
        return rows, weights


def _windows(axis: Axis, radius: float, most: int) -> tuple[_Windows, _Windows]:
    """Each node's taper, and its share in each point. The nodes are one such radius apart."""
    radius = min(max(_NARROWER * radius / axis.step, _LEAST), 10 * axis.size)
    span = axis.size if axis.periodic else axis.size - 1
    gaps = max(math.ceil(span / radius), 1 + axis.periodic)
    nodes = np.arange(gaps + (not axis.periodic)) * span / gaps
    distances, indices = _within(axis, nodes, 2 * radius)
    every = max(indices.shape[1] // most, 1)
    some = np.s_[:, every // 2 :: every]
    tapers = _Windows(indices[some], gaspari_cohn((distances[some] / radius).clip(max=2)))
    distances, indices = _within(axis, nodes, span / gaps)
    return tapers, _Windows(indices, (1 - distances * gaps / span).clip(0))


def _within(axis: Axis, nodes: Floats, reach: float) -> tuple[Floats, Integers]:
    """For each node, the points that may be nearer than this, with their distances."""
    count = min(math.ceil(2 * reach), axis.size)
    firsts = np.floor(nodes - min(reach, axis.size / 2)).astype(int) + 1
    if not axis.periodic:
        firsts = firsts.clip(0, axis.size - count)
    indices = firsts[:, None] + np.arange(count)
    return np.abs(indices - nodes[:, None]), indices % axis.size
