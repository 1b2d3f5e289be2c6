"""The points over which each observation averages."""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.kernels.parts import part
from enkbs.models.grids.boxes import box_weights

_BATCH = 4096  # sites


@part
class Footprints(NamedTuple):
    """A sensor without a footprint reads its own site alone."""

    is_box: Flags  # by sensor
    starts: Integers  # (sensor, site of the record): where its entries begin, and then the end
    sites: Integers  # by entry, numbered as in `Interpolation`
    weights: Floats


def make_footprints(problem: Problem) -> Footprints:
    grid, located, names = problem.model.grid, problem.located, problem.roles.effects
    assert grid and located
    count = len(located.positions)
    starts = np.tile(np.arange(count + 1), (len(names), 1))
    sites: list[Integers] = [np.arange(count)]
    weights: list[Floats] = [np.ones(count)]
    boxes = [problem.measurements[name].footprint for name in names]
    for j in (j for j, box in enumerate(boxes) if box):
        used = np.unique(located.site_of[np.isfinite(problem.readings([names[j]])[:, 0])])
        sizes, first = np.zeros(count + 1, np.int64), sum(map(len, sites))
        for some in (used[start : start + _BATCH] for start in range(0, len(used), _BATCH)):
            points, shares = box_weights(grid, boxes[j], located.positions[some])
            sizes[some + 1] = (shares > 0).sum(axis=1)
            sites.append(count + points[shares > 0])
            weights.append(shares[shares > 0])
        starts[j] = first + sizes.cumsum()
    is_box = np.array([bool(box) for box in boxes])
    return Footprints(is_box, starts, np.concatenate(sites), np.concatenate(weights))
