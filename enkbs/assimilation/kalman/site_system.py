"""A linear model on a grid whose drift has no neighbours, as matrices for the record's sites alone.

The points that no value reads cannot affect the likelihood. The state is therefore the variables
at some *places*, in the order (place, variable). The places are the points that are read. Where
the drift is the same everywhere, it commutes with interpolation, so they may be the sites instead.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from enkbs.assimilation.kalman.system import FAR
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats, Integers
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import Expression, degree
from enkbs.models.grids.axis import Weights
from enkbs.models.model import Model

_TERMS, _SHORT = 12, 0.25  # of a Taylor series, for a step this short against the fastest rate


def is_local_and_linear(problem: Problem) -> bool:
    """Return whether the model is so for all parameters, with independent Gaussian errors."""
    model, measurements = problem.model, problem.measurements.values()
    if not (model.grid and model.equations and problem.is_gaussian) or model.bounds:
        return False
    if model.step or model.events or "backfill" in model.inputs.values():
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

    def operator(self, sites: Integers, slopes: Floats) -> Floats:
        """Return H for values at these sites, whose slopes are (value, variable)."""
        weights = self.to_sites[sites].toarray()
        size = weights.shape[1] * slopes.shape[1]
        return np.reshape(weights[:, :, None] * slopes[:, None], (len(sites), size))


def places_for(model: Model, of_sites: Weights) -> Places:
    from scipy.sparse import csr_array, eye_array

    assert model.equations
    corners, weights = of_sites
    rows, slots = np.nonzero(weights)
    points, columns = np.unique(corners[rows, slots], return_inverse=True)
    matrix = csr_array((weights[rows, slots], (rows, columns)), (len(weights), len(points)))
    is_uniform = not any(_rate_varies(one, model) for one in model.equations.values())
    if is_uniform and len(weights) < len(points):
        return Places(points, matrix, eye_array(len(weights), format="csr"))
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


class Dynamics(NamedTuple):
    """dx/dt = rates·x + forcing, at some points or places."""

    rates: Floats  # (place, variable, variable), with one place if they are the same everywhere
    before: Floats  # (place, variable, interval): the forcing at its start,
    after: Floats  # and at its end
    mean: Floats  # (place, variable), at the first time

    def at(self, places: Places) -> "Dynamics":
        """Turn the dynamics of the places' points into those of the places."""
        rates = self.rates if places.of_points is None else self.rates[:1]
        return Dynamics(rates, *map(places.reduced, self[1:]))


def dynamics_at(problem: Problem, points: Integers) -> Dynamics:
    model, time = problem.model, problem.time
    equations = list((model.equations or {}).values())
    leaves = set().union(*(one.leaves for one in equations))
    given: dict[str, Any] = {leaf: x[points, None] for leaf, x in model.spatial(leaves).items()}
    given |= dict(model.parameters)
    inputs: dict[str, Any] = dict(zip(model.inputs, problem.inputs.T, strict=True))
    inputs |= {name: one.at(time, points[None]).T for name, one in model.input_fields.items()}
    before = {name: one[..., :-1] for name, one in inputs.items()}
    after = before | {
        name: inputs[name][..., 1:] for name in inputs if model.inputs[name] != "hold"
    }

    def forcing(values: dict[str, Any]) -> Floats:
        shape = len(points), len(time) - 1
        return np.stack([affine(one, given | values, model, shape)[0] for one in equations], axis=1)

    at_rest = given | dict.fromkeys(model.inputs, 0.0)
    rates = np.hstack([affine(one, at_rest, model, (len(points), 1))[1] for one in equations])
    mean = model.by_variable(model.initial_mean)[:, points].T
    return Dynamics(
        rates[:1] if (rates == rates[0]).all() else rates, forcing(before), forcing(after), mean
    )


class Move(NamedTuple):
    """What one interval does to the mean. Each is by place, as the rates are."""

    transition: Floats
    of_start: Floats  # the response to a forcing that stays as it starts,
    of_change: Floats  # and to one that grows evenly from 0

    def of_mean(self, mean: Floats, dynamics: Dynamics, interval: int) -> Floats:
        start, end = dynamics.before[..., interval].ravel(), dynamics.after[..., interval].ravel()
        return (
            left(self.transition, mean)
            + left(self.of_start, start)
            + left(self.of_change, end - start)
        )


def move_over(rates: Floats, interval: float) -> Move:
    from scipy.linalg import expm

    size = rates.shape[-1]
    augmented = np.tile(np.eye(3 * size, k=size), (len(rates), 1, 1))
    augmented[:, :size, :size] = interval * rates
    transition, of_start, of_change = np.split(expm(augmented)[:, :size], 3, axis=2)
    return Move(transition, interval * of_start, interval * of_change)


def noise_over(rates: Floats, noise: Floats, others: Floats, interval: float) -> Floats:
    """Return the covariance that the noise adds between the places of two sets of rates.

    It is a Taylor series over a short step, which is then doubled.
    """
    from scipy.linalg import expm

    fastest = max(np.abs(one).sum(axis=2).max() for one in (rates, others))
    doublings = math.ceil(math.log2(max(interval * fastest / _SHORT, 1)))
    step = interval / 2**doublings
    term = total = step * noise
    for k in range(2, _TERMS + 2):
        term = step / k * (left(rates, term) + right(term, others))
        total = total + term
    short, other = expm(step * rates), expm(step * others)
    for _ in range(doublings):
        total, short, other = total + right(left(short, total), other), short @ short, other @ other
    return total


def left(blocks: Floats, matrix: Floats) -> Floats:
    """Multiply by the block-diagonal matrix with a block for each place.

    The `matrix` may also be a vector, or itself a block for each place.
    """
    size = blocks.shape[1]
    by_place = matrix if matrix.ndim == 3 else matrix.reshape(len(matrix) // size, size, -1)
    return np.reshape(blocks * by_place if size == 1 else blocks @ by_place, matrix.shape)


def right(matrix: Floats, blocks: Floats) -> Floats:
    """Multiply from the right by the transpose of such a matrix."""
    return left(blocks, matrix.swapaxes(-1, -2)).swapaxes(-1, -2)
