"""The regression of each point on its nearest earlier ones (Vecchia, 1988).

It gives a sparse inverse Cholesky factor of a correlation matrix. Places are measured in lengths.
"""

from collections.abc import Iterator

import numpy as np

from enkbs.base.arrays import Flags, Floats, Integers

NUGGET = 1e-6  # a share of the variance that stays independent, so that smooth shapes factorise
BATCH = 1024  # points that are regressed at once
_FAR = 1e3  # lengths, at which every shape has underflowed to 0


def distances_between(places: Floats) -> Floats:
    """Return (..., point, point) from (..., point, coordinate)."""
    along = np.moveaxis(places, -1, 0)
    return np.asarray(np.sqrt(sum(np.square(x[..., None] - x[..., None, :]) for x in along)))


def regressed(joint: Floats, present: Flags) -> tuple[Floats, Floats]:
    """Regress the first entry of each correlation matrix on the others that are `present`.

    Return the weights, and the share of the variance that they leave unexplained.
    """
    joint = joint * (present[:, :, None] & present[:, None])
    np.einsum("cii->ci", joint)[:] = 1.0
    weights: Floats = np.linalg.solve(joint[:, 1:, 1:], joint[:, 1:, :1])[..., 0].astype(float)
    return weights, 1 - np.einsum("ci,ci->c", weights, joint[:, 0, 1:])


def nearest_earlier(places: Floats, times: Integers, count: int) -> Integers:
    """Return the nearest earlier points of the same time, as (point, neighbour); −1 for none."""
    from scipy.spatial import KDTree

    found = np.full((len(places), count), -1)
    apart = np.column_stack([places, 2 * _FAR * times])
    ranks = np.arange(len(times)) - times.searchsorted(times)
    for low, high in _doubling_ranges(2 * count, int(ranks.max()) + 1):
        # Half of the points below `high` are below `low`, so a few times `count` hold enough.
        pool, asking = np.flatnonzero(ranks < high), np.flatnonzero((low <= ranks) & (ranks < high))
        tree = KDTree(apart[pool])
        distances, near = tree.query(apart[asking], 3 * count, distance_upper_bound=_FAR)
        near = np.append(pool, len(places))[near]
        # The tree breaks ties by its own shape, which depends on the other times of the record.
        distances = distances.round(9)
        is_tied_with_unseen = distances >= distances[:, -1:]
        near[(near >= asking[:, None]) | is_tied_with_unseen] = -1
        order = np.lexsort([near, distances, near < 0])[:, :count]
        found[asking] = np.take_along_axis(near, order, axis=1)
    return found


def _doubling_ranges(first: int, stop: int) -> Iterator[tuple[int, int]]:
    low, high = 0, first
    while low < stop:
        yield low, high
        low, high = high, 2 * high
