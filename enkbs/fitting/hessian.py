"""The observed information, which is minus the Hessian of the log-likelihood."""

from contextlib import suppress
from itertools import combinations_with_replacement

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import EnkbsError
from enkbs.fitting.scoring import FisherScoring, Optimum, Point
from enkbs.fitting.space import Space
from enkbs.kernels.interrupts import thread_map

_STEP = 0.05  # standard errors
_IDENTIFIED = 1e-6  # an eigenvalue of the scaled information


def with_observed_information(optimiser: FisherScoring, space: Space, optimum: Optimum) -> Optimum:
    """Replace the search's information, which only approximates it unless the errors are Gaussian.

    The approximation stays in the directions that a bound holds, or that the record does not
    identify.
    """
    point, approximate = optimum.point, optimum.derivatives.information
    free = np.flatnonzero(~optimum.on_bound & (approximate.diagonal() > 0))
    if point.run.is_gaussian or not optimum.converged or not free.size:
        return optimum
    scale = np.sqrt(approximate.diagonal()[free])
    values, vectors = np.linalg.eigh(approximate[np.ix_(free, free)] / np.outer(scale, scale))
    values, vectors = values[values > _IDENTIFIED], vectors[:, values > _IDENTIFIED]
    inverse_root = vectors / np.sqrt(values) / scale[:, None]
    root = vectors * np.sqrt(values) * scale[:, None]
    if (own := space.by_run[space.leaders[free]]).any():
        # Only the profiles of the shared parameters are measured, for a cost linear in the runs.
        basis = np.linalg.qr(inverse_root[~own].T).Q
        inverse_root, root = inverse_root @ basis, root @ basis
    if not root.size:
        return optimum
    axes = space.directions[:, free] @ inverse_root
    room = np.minimum(point.values - space.low, space.high - point.values)
    with np.errstate(all="ignore"):
        most = 0.4 * np.nanmin(room[:, None] / np.abs(axes), axis=0)
    steps = np.minimum(max(_STEP, 10 * optimiser.likelihood.nudge), most)
    hessian = _second_differences(optimiser, space, optimum, axes * steps)
    hessian /= np.outer(steps, steps)
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
        return optimum
    information = approximate.copy()
    information[np.ix_(free, free)] += root @ (hessian - np.eye(len(hessian))) @ root.T
    held = np.flatnonzero(optimum.on_bound)
    information[np.ix_(held, free)] = information[np.ix_(free, held)] = 0.0
    return optimum._replace(derivatives=optimum.derivatives._replace(information=information))


def without_spike(
    optimiser: FisherScoring, space: Space, optimum: Optimum, start: Point
) -> Optimum:
    """Give a stalled search the information at its start, if that is less.

    On a jagged likelihood the search may have climbed a spike, whose width is no error bar.
    """
    with suppress(EnkbsError):
        both = optimum.derivatives, optimiser.differentiate(space, start)
        last, first = (np.log(one.information.diagonal() + 1e-300).sum() for one in both)
        if first < last:
            return optimum._replace(derivatives=both[1])
    return optimum


def _second_differences(
    optimiser: FisherScoring, space: Space, optimum: Optimum, shifts: Floats
) -> Floats:
    """Return minus the second differences along the columns of `shifts`, or NaN on a failure."""
    point = optimum.point

    def log_posterior_at(shift: Floats) -> float:
        other = optimiser.attempt(space, point.values + shift, point, follow=True)
        return other.log_posterior if other else np.nan

    def second_difference(pair: tuple[int, int]) -> float:
        shift = shifts[:, list(set(pair))].sum(axis=1)
        return 2 * top - log_posterior_at(shift) - log_posterior_at(-shift)

    top = log_posterior_at(0 * point.values)
    pairs = list(combinations_with_replacement(range(shifts.shape[1]), 2))
    differences = np.empty((shifts.shape[1],) * 2)
    with thread_map(optimiser.useful_threads) as each:
        for (i, j), value in zip(pairs, each(second_difference, pairs), strict=True):
            differences[i, j] = differences[j, i] = value
    alone = differences.diagonal()
    result: Floats = (differences - alone - alone[:, None]) / 2
    np.fill_diagonal(result, alone)
    return result
