"""The covariance of a grid's noise or of its start between any points, as matrices."""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.forecast.field_noise import noise_structures
from enkbs.assimilation.kalman.site_system import Places
from enkbs.base.arrays import Floats, Integers
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.structure import SHAPES, Structure, Structures
from enkbs.models.grids.vecchia import NUGGET
from enkbs.models.model import Model


class Covariance(NamedTuple):
    """Each variable has a correlation by distance, or patterns that it may share with others."""

    grid: Grid
    sizes: Floats  # (variable, point)
    structures: list[Structure]
    lengths: Floats
    patterns: dict[int, tuple[object, Floats]]  # by variable, its group and (point, source)

    def between(self, points: Integers, places: Places) -> Floats:
        """Return (point, variable, place × variable)."""
        count, others = len(self.sizes), places.points
        found = np.zeros((len(points), count, places.to_sites.shape[1], count))
        for i, j in np.ndindex(count, count):
            if self._share_patterns(i, j):
                block = self.patterns[i][1][points] @ self.patterns[j][1][others].T
            elif i == j and self.sizes[i].any():
                shape = self.structures[i].shape
                block = _correlation(self.grid, shape, self.lengths[i], points, others)
            else:
                continue
            block = self.sizes[i, points, None] * block * self.sizes[j, others]
            found[:, i, :, j] = places.reduced(block.T).T
        return found.reshape(len(points), count, -1)

    def among(self, places: Places) -> Floats:
        found = places.reduced(self.between(places.points, places))
        return found.reshape(-1, found.shape[2])

    def within(self, points: Integers) -> Floats:
        """Return (point, variable, variable)."""
        found = np.tile(np.eye(len(self.sizes)), (len(points), 1, 1))
        for i, j in np.ndindex(found.shape[1:]):
            if self._share_patterns(i, j):
                found[:, i, j] = np.sum(
                    self.patterns[i][1][points] * self.patterns[j][1][points], 1
                )
        sizes = self.sizes[:, points].T
        return found * sizes[:, None] * sizes[..., None]

    def _share_patterns(self, i: int, j: int) -> bool:
        return {i, j} <= self.patterns.keys() and self.patterns[i][0] == self.patterns[j][0]


def noise_covariance(model: Model, extra: Floats | float = 0.0) -> Covariance:
    """It is that of unit time, with `extra` noise in each variable."""
    assert model.constant_noise is not None
    sizes = model.by_variable(model.constant_noise[:, 0])
    return _covariance(
        model, noise_structures(model), np.copysign(np.hypot(sizes.T, extra).T, sizes)
    )


def start_covariance(model: Model) -> Covariance:
    found = _covariance(model, model.initial_structure, model.by_variable(model.initial_std))
    if joint := model.initial_joint:
        roots = joint.root.reshape(*found.sizes.shape, -1)
        patterns: dict[int, tuple[object, Floats]] = {i: (0, one) for i, one in enumerate(roots)}
        return found._replace(sizes=np.ones_like(found.sizes), patterns=patterns)
    return found


def _covariance(model: Model, structures: Structures, sizes: Floats) -> Covariance:
    assert model.grid
    own = [structures.get(name, Structure()) for name in model.variables]
    patterns: dict[int, tuple[object, Floats]] = {
        i: (one.samples.group, one.samples.patterns) for i, one in enumerate(own) if one.samples
    }
    return Covariance(model.grid, sizes, own, model.lengths_of(structures), patterns)


def _correlation(
    grid: Grid, shape: str, lengths: Floats, points: Integers, others: Integers
) -> Floats:
    from scipy.spatial.distance import cdist

    is_same = np.equal.outer(points, others)
    if not lengths.any() or np.isinf(lengths).any():
        return np.asarray(1.0 * (is_same | lengths.any()))
    if not (grid.is_box and shape == "gaussian"):
        places = (grid.in_lengths(grid.positions[some], lengths) for some in (points, others))
        return np.where(is_same, 1.0, (1 - NUGGET) * SHAPES[shape](cdist(*places)))
    found = np.ones(is_same.shape)
    for axis, length, i, j in zip(
        grid.axes, lengths, *map(grid.indices, (points, others)), strict=True
    ):
        length = max(length / axis.step, 1e-3)
        # Round a ring, a Gaussian meets itself.
        laps = math.ceil(min(6 * length / axis.size, 50)) + 1 if axis.periodic else 0
        lags = np.arange(axis.size) + axis.size * np.arange(-laps, laps + 1)[:, None]
        by_lag = SHAPES[shape](lags / length).sum(axis=0)
        found *= (by_lag / by_lag[0])[np.abs(i[:, None] - j)]
    return found
