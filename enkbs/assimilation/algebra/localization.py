"""Gaspari-Cohn localization, as the sparse patterns of the covariances that a run needs."""

from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.errors import InputError
from enkbs.kernels.rows import aligned
from enkbs.kernels.simd import LANES
from enkbs.models.model import Model

MAX_ENTRIES = 10**8


class Pattern(NamedTuple):
    """Compressed sparse rows: row i has the entries from starts[i] to starts[i + 1]."""

    starts: Integers
    rows: Integers
    columns: Integers
    weights: Floats


class Blocks(NamedTuple):
    """A sparse pattern in blocks of four adjacent columns, which are filled up with zeros."""

    starts: Integers
    firsts: Integers  # by block, its first column
    weights: Floats  # (block, 4)


def gaspari_cohn(r: Floats) -> Floats:
    """The taper G(r) of Gaspari and Cohn (1999): 1 at r = 0, and 0 from r = 2."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.where(r < 1, near, np.where(r < 2, far, 0.0))


def compressed(rows: Integers, columns: Integers, weights: Floats, size: int) -> Pattern:
    order = np.lexsort((columns, rows))
    starts = np.searchsorted(rows[order], np.arange(size + 1))
    return Pattern(
        starts=starts.astype(np.uint32),
        rows=rows[order].astype(np.uint32),
        columns=columns[order].astype(np.uint32),
        weights=weights[order],
    )


def in_blocks(pattern: Pattern) -> Blocks:
    group, lane = np.divmod(pattern.columns.astype(int), LANES)
    opens = (np.diff(group, prepend=-1) != 0) | (np.diff(pattern.rows.astype(int), prepend=-1) != 0)
    weights = aligned(int(opens.sum()), LANES)
    weights[opens.cumsum() - 1, lane] = pattern.weights
    starts = np.searchsorted(pattern.rows[opens], np.arange(len(pattern.starts)))
    return Blocks(starts, LANES * group[opens], weights)


def lower_triangle(pattern: Pattern) -> Pattern:
    lower = pattern.columns <= pattern.rows
    size = len(pattern.starts) - 1
    return compressed(pattern.rows[lower], pattern.columns[lower], pattern.weights[lower], size)


def taper(model: Model, rows: Integers, columns: Integers, radius: float | None) -> Pattern:
    """G(distance / radius) between two sets of variables; all ones without a radius."""
    if radius is None:
        _require_room(len(rows) * len(columns))
        i, j = np.divmod(np.arange(len(rows) * len(columns)), len(columns))
        return compressed(i, j, np.ones(len(i)), len(rows))
    from scipy.spatial import KDTree

    points, periods = located(model)
    left, right = (KDTree(wrapped(points[at], periods), boxsize=periods) for at in (rows, columns))
    _require_room(left.count_neighbors(right, 2 * radius))
    pairs = left.sparse_distance_matrix(right, 2 * radius, output_type="ndarray")
    pairs = pairs[pairs["v"] < 2 * radius]
    return compressed(pairs["i"], pairs["j"], gaspari_cohn(pairs["v"] / radius), len(rows))


def located(model: Model) -> tuple[Floats, Floats]:
    """Return the coordinates of the named variables, and the period of each axis or else 0."""
    if model.coordinates is None or model.period is None:
        raise InputError("A localization radius needs `coordinates` for the model's variables.")
    return model.coordinates, model.period


def wrapped(points: Floats, periods: Floats) -> Floats:
    """Bring the points into one period along each axis that has one, as a k-d tree needs them."""
    points, wraps = points.copy(), periods > 0
    # Twice, since a tiny negative number wraps to the period itself.
    points[:, wraps] = points[:, wraps] % periods[wraps] % periods[wraps]
    return points


def _require_room(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(
            f"A covariance would have {entries:.1e} entries; the limit is {MAX_ENTRIES:.0e}. "
            "Localize, with a smaller radius."
        )
