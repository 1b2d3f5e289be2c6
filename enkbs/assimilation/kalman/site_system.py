"""A linear model on a grid whose drift has no neighbours, as matrices for the record's sites alone.

The points that no value reads cannot affect the likelihood. The state is therefore the variables
at some *places*, in the order (place, variable). The places are the points that are read. Where
the drift is the same everywhere, it commutes with interpolation, so they may be the sites instead.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from enkbs.assimilation.forecast.field_noise import noise_structures
from enkbs.assimilation.kalman.system import FAR, degree
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats, Integers
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import Expression
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.structure import SHAPES, Structure, Structures
from enkbs.models.grids.vecchia import NUGGET, distances_between
from enkbs.models.model import Model

_TERMS, _SHORT = 12, 0.25  # of a Taylor series, for a step this short against the fastest rate


def is_local_and_linear(problem: Problem) -> bool:
    """Return whether the model is so for all parameters, with independent Gaussian errors."""
    model, measurements = problem.model, problem.measurements.values()
    if not (model.grid and model.equations and problem.is_gaussian) or model.bounds:
        return False
    variables, rows = set(model.variables), set(model.row_names)
    for one in measurements:
        is_plain = not (
            one.log or one.wrap or one.total or one.footprint or one.correlation.expressions
        )
        if not (is_plain and one.has_error and variables.isdisjoint(one.full_error.names)):
            return False
        if not (
            one.value.is_text and _is_local(one.value, rows) and degree(one.value, variables) <= 1
        ):
            return False
    return model.constant_noise is not None and all(
        "t" not in one.names and _is_local(one, rows) and degree(one, rows) <= 1
        for one in model.equations.values()
    )


def _is_local(expression: Expression, rows: set[str]) -> bool:
    return all(leaf in rows or leaf.partition("[")[0] not in rows for leaf in expression.leaves)


class Places(NamedTuple):
    points: Integers  # that any value reads
    of_points: Any  # a sparse (place, point) matrix, or None if the places are those points
    to_sites: Any  # a sparse (site, place) matrix

    def reduced(self, by_point: Floats) -> Floats:
        """Turn the first dimension from the points into the places."""
        if self.of_points is None:
            return by_point
        flat = self.of_points @ by_point.reshape(len(by_point), -1)
        return np.asarray(flat).reshape(len(flat), *by_point.shape[1:])


def places_for(problem: Problem, sites: Integers) -> Places:
    from scipy.sparse import csr_array, eye_array

    model = problem.model
    assert problem.located and model.equations
    corners, weights = problem.located.weights.take(sites)
    rows, slots = np.nonzero(weights)
    points, columns = np.unique(corners[rows, slots], return_inverse=True)
    matrix = csr_array((weights[rows, slots], (rows, columns)), (len(sites), len(points)))
    is_uniform = not any(_rate_varies(one, model) for one in model.equations.values())
    if is_uniform and len(sites) < len(points):
        return Places(points, matrix, eye_array(len(sites), format="csr"))
    return Places(points, None, matrix)


def _rate_varies(equation: Expression, model: Model) -> bool:
    """Return whether anything that varies in space multiplies or divides a variable."""
    spatial = model.spatial(equation.leaves)

    def apply(name: str, *parts: tuple[bool, bool, bool]) -> tuple[bool, bool, bool]:
        has_variable, has_place, is_mixed = map(any, zip(*parts, strict=True))
        is_product = name not in ("+", "-", "neg") and len(parts) > 1
        crossed = is_product and any(a[0] and b[1] for a, b in (parts[:2], parts[1::-1]))
        return has_variable, has_place, is_mixed or crossed

    return equation.fold(lambda leaf: (leaf in model.variables, leaf in spatial, False), apply)[2]


def affine(
    expression: Expression, given: dict[str, Any], model: Model, shape: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """Return the value at rest with this shape, and the slopes as (*shape, variable)."""
    rest = given | dict.fromkeys(model.variables, 0.0)
    offset = np.broadcast_to(value_of(expression, rest), shape)
    moved = [value_of(expression, rest | {name: FAR}) - offset for name in model.variables]
    return offset, np.stack(moved, axis=-1) / FAR


class SiteSystem(NamedTuple):
    """dx/dt = rates·x + forcing + noise"""

    rates: Floats  # (place, variable, variable), with one place if they are the same everywhere
    before: Floats  # (place, variable, interval): the forcing at its start,
    after: Floats  # and at its end
    noise: Floats  # the covariance that it adds in unit time
    mean: Floats  # at the first time
    covariance: Floats


def read_site_system(problem: Problem, places: Places, extra: Floats) -> SiteSystem:
    """Read the model's matrices, with `extra` noise in each variable."""
    model, points, time = problem.model, places.points, problem.time
    assert model.equations and model.constant_noise is not None
    leaves = set().union(*(one.leaves for one in model.equations.values()))
    given: dict[str, Any] = {leaf: x[points, None] for leaf, x in model.spatial(leaves).items()}
    given |= dict(model.parameters)
    inputs: dict[str, Any] = dict(zip(model.inputs, problem.inputs.T, strict=True))
    inputs |= {name: one.at(time)[:, points].T for name, one in model.input_fields.items()}
    ends = []
    for end in (False, True):
        spans = {
            n: slice(1, None) if end and k != "hold" else slice(-1) for n, k in model.inputs.items()
        }
        now = given | {name: one[..., spans[name]] for name, one in inputs.items()}
        offsets = [
            affine(e, now, model, (len(points), len(time) - 1))[0] for e in model.equations.values()
        ]
        ends.append(places.reduced(np.stack(offsets, axis=1)))
    at_rest = given | dict.fromkeys(model.inputs, 0.0)
    slopes = [affine(one, at_rest, model, (len(points), 1))[1] for one in model.equations.values()]
    rates = np.concatenate(slopes, axis=1)

    def at_points(rows: Floats) -> Floats:
        return model.by_variable(rows)[:, points].T

    sizes = at_points(model.constant_noise[:, 0])
    sizes = np.copysign(np.hypot(sizes, extra), sizes)
    if joint := model.initial_joint:
        root = places.reduced(model.by_variable(joint.root.T)[..., points].T)
        start = np.einsum("pvs,qws->pvqw", root, root).reshape(root[..., 0].size, -1)
    else:
        start = _covariance(model, model.initial_structure, at_points(model.initial_std), places)
    return SiteSystem(
        rates[:1] if places.of_points is not None or (rates == rates[0]).all() else rates,
        ends[0],
        ends[1],
        _covariance(model, noise_structures(model), sizes, places),
        places.reduced(at_points(model.initial_mean)).ravel(),
        start,
    )


def _covariance(model: Model, structures: Structures, sizes: Floats, places: Places) -> Floats:
    """The `sizes` are the standard deviations, as (point, variable)."""
    assert model.grid
    count, size = places.to_sites.shape[1], len(model.variables)
    found = np.zeros((count, size, count, size))
    own = [structures.get(name, Structure()) for name in model.variables]
    for i, j in np.ndindex(size, size):
        first, second = own[i].samples, own[j].samples
        if first and second and first.group == second.group:
            block = first.patterns[places.points] @ second.patterns[places.points].T
        elif i == j and sizes[:, i].any():
            lengths = model.lengths_of(structures)[i]
            block = _correlation(model.grid, own[i].shape, lengths, places.points)
        else:
            continue
        found[:, i, :, j] = places.reduced(places.reduced(sizes[:, [i]] * block * sizes[:, j]).T).T
    return found.reshape(count * size, -1)


def _correlation(grid: Grid, shape: str, lengths: Floats, points: Integers) -> Floats:
    if not lengths.any():
        return np.eye(len(points))
    positions = grid.positions[points]
    if not (grid.is_box and shape == "gaussian"):
        found = SHAPES[shape](distances_between(grid.in_lengths(positions, lengths)))
        return np.asarray(
            (1 - NUGGET) * found + NUGGET * np.eye(len(points)) if lengths.max() < np.inf else found
        )
    found = np.ones((len(points),) * 2)
    for axis, length, index in zip(grid.axes, lengths, grid.indices(points), strict=True):
        length = max(length / axis.step, 1e-3)  # round a ring, a Gaussian meets itself
        laps = math.ceil(min(6 * length / axis.size, 50)) + 1 if axis.periodic else 0
        lags = np.arange(axis.size) + axis.size * np.arange(-laps, laps + 1)[:, None]
        by_lag = SHAPES[shape](lags / length).sum(axis=0)
        found *= (by_lag / by_lag[0])[np.abs(index[:, None] - index)]
    return found


class Move(NamedTuple):
    """What one interval does. The first three are by place, as the rates are."""

    transition: Floats
    of_start: Floats  # the response to a forcing that stays as it starts,
    of_change: Floats  # and to one that grows evenly from 0
    noise: Floats


def move_over(system: SiteSystem, interval: float) -> Move:
    """The noise is a Taylor series over a short step, which is then doubled."""
    from scipy.linalg import expm

    rates, size = system.rates, system.rates.shape[-1]
    augmented = np.tile(np.eye(3 * size, k=size), (len(rates), 1, 1))
    augmented[:, :size, :size] = interval * rates
    transition, of_start, of_change = np.split(expm(augmented)[:, :size], 3, axis=2)
    doublings = math.ceil(math.log2(max(interval * np.abs(rates).sum(axis=2).max() / _SHORT, 1)))
    step = interval / 2**doublings
    term = noise = step * system.noise
    for k in range(2, _TERMS + 2):
        term = applied(step / k * rates, term)
        term = term + term.T
        noise = noise + term
    short = expm(step * rates)
    for _ in range(doublings):
        noise, short = noise + applied(short, applied(short, noise).T), short @ short
    return Move(transition, interval * of_start, interval * of_change, noise)


def applied(blocks: Floats, matrix: Floats) -> Floats:
    """Multiply a vector or a matrix by the block-diagonal matrix with a block for each place."""
    by_place = matrix.reshape(len(matrix) // blocks.shape[1], blocks.shape[1], -1)
    return np.reshape(
        blocks * by_place if blocks.shape[1] == 1 else blocks @ by_place, matrix.shape
    )
