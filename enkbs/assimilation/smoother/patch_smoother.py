"""Go back on a grid, by a regression among the members in each of many overlapping patches.

With a the filter's members, a⁺ the same after the update that follows, and ′ for anomalies:

    x_k = a⁺_k + a⁺′_k T,    T = (Aᵀ C A + ridge)⁻¹ Aᵀ C (x_{k+1} − a_{k+1})/σ,    A = a′_{k+1}/σ

C tapers the points around a node, and each point takes T linearly between the nodes around it. So
the cost does not grow with the radius, and no matrix is larger than members × members.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.localization import gaspari_cohn
from enkbs.assimilation.algebra.scales import Scales
from enkbs.assimilation.smoother.local import LocalRegression
from enkbs.assimilation.smoother.patch import ROUNDING, Step, Windows, blank_patch, regress_patches
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.interrupts import thread_map
from enkbs.models.grids.grid import Axis, Grid

_NARROWER = 0.5  # than the filter's radius, since a patch must have fewer patterns than members
_LEAST = 1.5  # steps, for that radius
_PREDICTORS = 4  # points of a patch for each member; of more, it reads only some
_NO_SHARE = 1e-9  # in a point, which is then on the next node


class _Windows(NamedTuple):
    """Along one axis, as (node, entry)."""

    indices: Integers
    weights: Floats


class _Patches(NamedTuple):
    """They cover the fields of one scale. The other scales' fields are weaker predictors."""

    tapers: Windows
    hats: Windows
    rounds: list[list[Integers]]


class PatchSmoother:
    """It stands at the segment that it last went `back` through."""

    def __init__(
        self, count: int, grid: Grid, scales: Scales, with_members: bool, threads: int
    ) -> None:
        self.count = count
        self.with_members = with_members
        self.threads = threads
        self.points = grid.points
        self.scalars = grid.points * np.flatnonzero(np.isinf(scales.radii[scales.of_field, 0]))
        most = math.ceil((_PREDICTORS * count) ** (1 / len(grid.axes)))
        self.patches = []
        for scale, (radii, peaks) in enumerate(zip(scales.radii, scales.peaks(grid), strict=True)):
            if np.isinf(radii[0]):
                continue
            both = [_windows(*pair, most) for pair in zip(grid.axes, radii, strict=True)]
            tapers, hats = zip(*both, strict=True)
            self.patches.append(
                _Patches(
                    _on_three_axes(grid, tapers, peaks[scales.of_field] ** 2),
                    _on_three_axes(grid, hats, 1.0 * (scales.of_field == scale)),
                    _rounds([len(one.indices) for one in hats], threads),
                )
            )
        self.state = self.members = np.empty(0)

    def restart(self) -> None:
        self.state = np.empty(0)

    def back(self, links: LocalRegression, filtered: Floats) -> None:
        self.mean, self.variance = np.empty((2, *filtered.shape[:2]))
        if self.with_members:
            self.members = np.empty_like(filtered)
        if not self.state.size:
            self.state = filtered[-1].copy()
        for k in reversed(range(len(filtered))):
            if k < len(filtered) - 1:
                self.state = self._step(links.updated[k], filtered[k + 1])
            self.mean[k] = self.state[:, : self.count].mean(axis=1)
            self.variance[k] = self.state[:, : self.count].var(axis=1, ddof=1)
            if self.with_members:
                self.members[k] = self.state

    def representatives(self) -> Floats:
        return self.members[..., : self.count]

    def _step(self, updated: Floats, following: Floats) -> Floats:
        step = Step(updated, following, self.state, updated.copy())
        with thread_map(self.threads) as each:
            for patches in self.patches:
                for shares in patches.rounds:
                    list(each(partial(self._regress, patches, step), shares))
        if self.scalars.size:
            changes = self._regress_scalars(step)
            for first, change in zip(self.scalars, changes, strict=True):
                step.result[first : first + self.points] += change
        return step.result

    def _regress_scalars(self, step: Step) -> Floats:
        """Scalars are regressed on each other alone, so that a constant one stays constant."""
        updated, following = (one[self.scalars, : self.count] for one in step[:2])
        spreads = following.std(axis=1, keepdims=True)
        spreads[spreads <= ROUNDING * np.abs(following[:, :1])] = np.inf
        before, after = (one - one.mean(axis=1, keepdims=True) for one in (updated, following))
        gain = before @ np.linalg.pinv(after / spreads, 1e-6)
        return np.asarray(
            gain @ ((step.smoothed[self.scalars] - step.following[self.scalars]) / spreads)
        )

    def _regress(self, patches: _Patches, step: Step, nodes: Integers) -> None:
        regress_patches(blank_patch(self.count, patches.tapers, patches.hats), step, nodes)


def _rounds(counts: Sequence[int], threads: int) -> list[list[Integers]]:
    """Return the nodes by round and thread, as (node, one of three axes).

    Slices across the longest axis share points only with their neighbours, which are in other
    rounds. So each point is added to in one order, whatever the threads.
    """
    counts = [1] * (3 - len(counts)) + list(counts)
    longest = int(np.argmax(counts))
    slices = np.moveaxis(np.indices(counts), (0, 1 + longest), (-1, 0))
    paired = len(slices) & ~1  # on a ring, an odd last slice touches the first
    rounds = slices[0:paired:2], slices[1:paired:2], slices[paired:]
    return [
        [share.reshape(-1, 3).copy() for share in np.array_split(one, threads) if share.size]
        for one in rounds
    ]


def _on_three_axes(grid: Grid, windows: Sequence[_Windows], of_field: Floats) -> Windows:
    lacking = 3 - len(windows)
    windows = [_Windows(np.zeros((1, 1), int), np.ones((1, 1)))] * lacking + list(windows)
    shapes = np.array([one.indices.shape for one in windows])
    indices, weights = (np.zeros((3, *shapes.max(axis=0)), kind) for kind in (np.int64, float))
    for a, (nodes, entries) in enumerate(shapes):
        indices[a, :nodes, :entries], weights[a, :nodes, :entries] = windows[a]
    shape = np.array([1] * lacking + list(grid.shape))
    return Windows(shape, shapes[:, 1].copy(), indices, weights, of_field)


def _windows(axis: Axis, radius: float, most: int) -> tuple[_Windows, _Windows]:
    """Return each node's taper, and its share in each point. The nodes are one radius apart."""
    radius = min(max(_NARROWER * radius / axis.step, _LEAST), 10 * axis.size)
    span = axis.size if axis.periodic else axis.size - 1
    gaps = max(math.ceil(span / radius), 1 + axis.periodic)
    nodes = np.arange(gaps + (not axis.periodic)) * span / gaps
    distances, indices = _within(axis, nodes, 2 * radius)
    every = max(indices.shape[1] // most, 1)
    some = np.s_[:, every // 2 :: every]
    tapers = _Windows(indices[some], gaspari_cohn((distances[some] / radius).clip(max=2)))
    distances, indices = _within(axis, nodes, span / gaps)
    hats = 1 - distances * gaps / span
    return tapers, _Windows(indices, np.where(hats > _NO_SHARE, hats, 0.0))


def _within(axis: Axis, nodes: Floats, reach: float) -> tuple[Floats, Integers]:
    """Return the points that may be nearer than this to each node, with their distances."""
    count = min(math.ceil(2 * reach), axis.size)
    firsts = np.floor(nodes - min(reach, axis.size / 2)).astype(int) + 1
    if not axis.periodic:
        firsts = firsts.clip(0, axis.size - count)
    indices = firsts[:, None] + np.arange(count)
    return np.abs(indices - nodes[:, None]), indices % axis.size
