"""Smooth fields under a linear drift have few patterns, however many points they have.

So far fewer members can be whitened: the noise is drawn as its leading modes, and kept
uncorrelated with a lattice of as many points, which stand for the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.linearity import nonlinear_equations, off_zero
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Integers
from enkbs.models.grids.correlation import Forms
from enkbs.models.grids.roots import leading_modes

BEYOND_MODES = 0.1  # of a point's spread: less is left out of the smoother, as it is not whitened
_MOST = 1000  # points of an axis that does not wrap, whose modes take an eigendecomposition


class Modes(NamedTuple):
    forms: Forms
    rows: Integers  # of the lattice

    @property
    def members(self) -> int:
        """This is the least number of members that allows exact sampling."""
        return 1 + 2 * len(self.rows)


def few_modes(problem: Problem) -> Modes | None:
    """Return the modes if they are at most half as many as the points, and otherwise None."""
    model = problem.model
    grid = model.grid
    if grid is None or model.step or model.initial_joint or model.constant_noise is None:
        return None
    uncertain = model.initial_std.reshape(len(model.variables), -1).any(axis=1)
    lengths = np.vstack(
        [
            model.lengths_of(model.noise_lengths)[model.noisy],
            model.lengths_of(model.initial_lengths)[uncertain],
        ]
    )
    if not lengths.size or any(axis.size > _MOST and not axis.periodic for axis in grid.axes):
        return None
    forms = [leading_modes(*pair) for pair in zip(grid.axes, lengths.min(axis=0), strict=True)]
    if 2 * math.prod(form.sources for form in forms) > grid.points:
        return None
    if nonlinear_equations(problem.with_model(off_zero(model)), model.variables, probes=2):
        return None
    lattice = [
        np.linspace(0, axis.size - (not axis.periodic), form.sources, not axis.periodic).round()
        for axis, form in zip(grid.axes, forms, strict=True)
    ]
    indices = np.ix_(np.arange(len(model.variables)), *(at.astype(int) for at in lattice))
    rows = model.unpacked(np.arange(model.size))[indices]
    return Modes([forms] * len(model.variables), rows.ravel())
