"""The points over which an observation averages, with the weights of `models/grids/boxes.py`."""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.models.grids.boxes import in_steps


@part
class Footprints(NamedTuple):
    widths: Floats  # (sensor, axis), in steps; 0 for a sensor that reads one site
    shape: Integers
    periodic: Flags
    sites: Floats  # (point, axis) and
    weights: Floats  # their weights, as last listed

    @routine
    def list_points(self, centre: Floats, j: int) -> int:
        """List the points that sensor j averages around this site, and return how many."""
        count = 1
        self.weights[0] = 1.0
        for a in range(centre.size):
            self.sites[0, a] = centre[a]
        for a in range(centre.size if self.widths[j, 0] else 0):
            count = self._spread_along(a, centre[a], self.widths[j, a], count)
        return count

    @inline
    def _spread_along(self, a: int, centre: float, width: float, count: int) -> int:
        """Repeat the listed points for each cell along this axis that the box overlaps."""
        size = self.shape[a]
        low, high = centre - width / 2 + 0.5, centre + width / 2 + 0.5  # cell i spans i to i + 1
        if not self.periodic[a]:
            low, high = max(low, 0.0), min(high, 1.0 * size)
        first = math.floor(low)
        cells = math.ceil(high) - first
        for c in range(cells - 1, -1, -1):
            i = first + c
            share = (min(high, i + 1.0) - max(low, 1.0 * i)) / (high - low)
            for n in range(count):
                for b in range(self.shape.size):
                    self.sites[c * count + n, b] = self.sites[n, b]
                self.sites[c * count + n, a] = i + size if i < 0 else i - size if i >= size else i
                self.weights[c * count + n] = share * self.weights[n]
        return cells * count


def make_footprints(problem: Problem) -> Footprints:
    grid = problem.model.grid
    assert grid
    boxes = (problem.measurements[name].footprint for name in problem.roles.effects)
    widths = np.array([in_steps(grid, box) if box else np.zeros(len(grid.axes)) for box in boxes])
    most = int((np.ceil(widths) + 1).prod(axis=1).max())
    periodic = np.array([axis.periodic for axis in grid.axes])
    scratch = np.zeros((most, len(grid.axes))), np.zeros(most)
    return Footprints(widths, np.array(grid.shape, np.int64), periodic, *scratch)
