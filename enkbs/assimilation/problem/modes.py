"""Smooth fields under a linear drift have few patterns, however many points they have.

So far fewer members can be whitened: the noise is drawn as its leading modes, and kept
uncorrelated with a lattice of as many points, which stand for the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.linearity import nonlinear_equations, off_zero
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats, Integers
from enkbs.models.grids.correlation import Forms, count_sources
from enkbs.models.grids.roots import Form, leading_modes, weights

BEYOND_MODES = 0.1  # of a point's spread: less is left out of the smoother, as it is not whitened
_MOST_LOST = 1e-3  # the share of a field's variance that the drift may take out of the modes
_DRAWS, _MOST_STEPS = 4, 200  # with which that share is measured
_MOST = 1000  # points of an axis that does not wrap, whose modes take an eigendecomposition


class Modes(NamedTuple):
    forms: Forms
    rows: Integers  # of the lattice, or all rows unless the modes span the fields
    span: bool  # whether the fields stay in the modes; a shear, for one, makes finer patterns

    @property
    def members(self) -> int:
        """This is the least number of members that allows exact sampling."""
        return 1 + len(self.rows) + count_sources(self.forms)


def few_modes(problem: Problem) -> Modes | None:
    """Return the modes if they are at most half as many as the points, and otherwise None."""
    model = problem.model
    grid = model.grid
    if grid is None or model.step or model.initial_joint or model.constant_noise is None:
        return None
    structures = *model.noise_structure.values(), *model.initial_structure.values()
    if model.scalars or not grid.is_box or any(one.shape != "gaussian" for one in structures):
        return None
    if model.maps or model.input_fields or model.events:  # these may be rough
        return None
    uncertain = model.initial_std.reshape(len(model.variables), -1).any(axis=1)
    lengths = np.vstack(
        [
            model.lengths_of(model.noise_structure)[model.noisy],
            model.lengths_of(model.initial_structure)[uncertain],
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
    generic = problem.with_model(off_zero(model))
    span = (
        len(problem.time) == 1 or _variance_lost(generic, lengths.min(axis=0), forms) < _MOST_LOST
    )
    return Modes(
        [forms] * len(model.variables), rows.ravel() if span else np.arange(model.size), span
    )


def _variance_lost(problem: Problem, lengths: Floats, forms: list[Form]) -> float:
    """Follow some random fields under the drift, and return the share of a field's variance, summed
    over time, that lies outside the modes."""
    from scipy.integrate import RK23

    model, count = problem.model, len(problem.model.variables)
    assert model.grid
    roots = [weights(*one) for one in zip(model.grid.axes, lengths.tolist(), forms, strict=True)]
    bases = [np.linalg.qr(root).Q for root in roots]
    normals = np.random.default_rng(0).normal(size=(_DRAWS, count, *(f.sources for f in forms)))
    sizes = model.initial_std.reshape(count, -1).mean(axis=1)
    sizes = sizes + model.noise_sizes * np.sqrt(np.median(np.diff(problem.time)))
    start = _along_axes(roots, normals).reshape(_DRAWS, count, -1) * sizes[:, None]

    def rate(time: float, draws: Floats) -> Floats:
        states = np.zeros((model.size + len(model.inputs), _DRAWS + 1))
        states[: model.size, 1:] = draws.reshape(_DRAWS, -1).T
        states[model.size :] = problem.input_series.at(np.array([time])).T
        rates = model.drift.at(time, states, model.values)
        return np.ravel((rates[:, 1:] - rates[:, :1]).T)

    path = RK23(rate, problem.time[0], start.ravel(), problem.time[-1], atol=1e-4 * sizes.max())
    lost, whole = np.zeros((2, count))
    for _ in range(_MOST_STEPS):
        if path.status != "running" or path.step() is not None:
            break
        fields = model.unpacked(path.y.reshape(_DRAWS, -1))
        within = _along_axes(bases, _along_axes([basis.T for basis in bases], fields))
        for sums, one in ((whole, fields), (lost, fields - within)):
            sums += path.step_size * np.square(one).reshape(_DRAWS, count, -1).sum(axis=(0, 2))
    return float(np.max(lost / (whole + 1e-300)))


def _along_axes(matrices: list[Floats], fields: Floats) -> Floats:
    """Multiply fields, which are (draw, variable, *axes), by one matrix along each axis."""
    for matrix in matrices:
        fields = np.tensordot(fields, matrix, (2, 1))
    return fields
