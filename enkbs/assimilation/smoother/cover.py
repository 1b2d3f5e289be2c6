"""Cover the estimated variables with the overlapping patches of the localized smoother.

The patches are centred on the nodes of an even lattice. A patch reads the variables around its
node as predictors, weighted by a taper. It changes the variables between its node and the next
ones, each by a share that falls linearly with distance, so that the shares of a variable sum to 1.
Only positions are needed, so named variables and the points of a grid are covered alike.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.localization import gaspari_cohn, wrapped
from enkbs.assimilation.algebra.places import Places
from enkbs.base.arrays import Floats, Integers

_NARROWER = 0.5  # a patch's radius over the filter's, since it needs fewer patterns than members
_LEAST = 1.5  # the radius, in spacings, below which a patch is not narrowed
_PREDICTORS = 8  # for each member; a patch that holds more reads only some of them
_NEGLIGIBLE = 1e-3  # a taper at the rim of a patch
_NO_SHARE = 1e-9  # of a patch in a variable, which then lies on the next node
_GOLDEN = (math.sqrt(5) - 1) / 2


class Lists(NamedTuple):
    """Patch n has the rows and the weights from starts[n] to starts[n + 1]."""

    starts: Integers
    rows: Integers
    weights: Floats


class Cover(NamedTuple):
    predictors: Lists
    targets: Lists
    # The patches form slices, and the slices form rounds. Two slices of one round share no target,
    # so threads may take them at once. Each round lists the edges between its slices.
    rounds: list[Integers]


def cover(places: Places, members: int) -> Cover:
    """Each scale gets patches of its own size, in which the other scales are weaker predictors."""
    parts = [_cover_scale(places, scale, members) for scale in np.unique(places.scale)]
    firsts = np.cumsum([0] + [len(one.targets.starts) - 1 for one in parts])
    return Cover(
        _joined([one.predictors for one in parts]),
        _joined([one.targets for one in parts]),
        [firsts[i] + edges for i, one in enumerate(parts) for edges in one.rounds],
    )


def patch_radii(places: Places) -> Floats:
    """Return the radii of the patches, by (scale, axis)."""
    radii = places.radii.clip(1e-100)  # so that distances in radii can be squared
    return np.maximum(_NARROWER * radii, np.minimum(_LEAST * places.spacing, radii))


def _cover_scale(places: Places, scale: int, members: int) -> Cover:
    radii = patch_radii(places)[scale]
    # From here on, lengths are in radii. All the variables are then at one place for a scalar.
    periods = places.periods / radii
    positions = wrapped(places.positions / radii, periods)
    own = np.flatnonzero(places.scale == scale)
    nodes, targets, rounds = _lattice(positions[own], periods)
    strengths = places.peaks[scale, places.scale] ** 2
    predictors = _around(nodes, positions, periods, strengths, _PREDICTORS * members)
    return Cover(predictors, targets._replace(rows=own[targets.rows]), rounds)


def _lattice(positions: Floats, periods: Floats) -> tuple[Floats, Lists, list[Integers]]:
    """Return the nodes that have a share in any position, with those shares and the rounds."""
    wraps = periods > 0
    origin = np.where(wraps, 0.0, positions.min(axis=0))
    spans = np.where(wraps, periods, np.ptp(positions, axis=0))
    gaps = np.ceil(spans - _NO_SHARE).clip(1 + wraps, 2**30).astype(np.int64)
    steps = np.where(spans > 0, spans / gaps, 1.0)
    counts = gaps + ~wraps
    cells, within = np.divmod(positions - origin, steps)
    found = []
    for corner in itertools.product((0, 1), repeat=len(periods)):
        shares = np.where(corner, within / steps, 1 - within / steps).prod(axis=1)
        rows = np.flatnonzero(shares > _NO_SHARE)
        found.append(((cells[rows].astype(np.int64) + corner) % counts, rows, shares[rows]))
    indices, rows, shares = map(np.concatenate, zip(*found, strict=True))

    # Slices across the longest axis alternate between two rounds. On a ring, an odd last slice
    # touches the first, and so has a third round.
    longest = counts.argmax()
    slices = indices[:, longest]
    rounds = np.where(slices < counts[longest] & ~1, slices % 2, 2)
    patch = rounds
    for axis in np.roll(range(len(counts)), -longest):
        key = patch * counts[axis] + indices[:, axis]
        _, entry, patch = np.unique(key, return_index=True, return_inverse=True)
    edges = np.append(np.flatnonzero(np.diff(slices[entry], prepend=-1)), len(entry))
    ends = np.searchsorted(rounds[entry], range(4))
    by_round = [edges[(a <= edges) & (edges <= b)] for a, b in itertools.pairwise(ends) if a < b]
    return origin + indices[entry] * steps, _lists(patch, rows, shares, len(entry)), by_round


def _around(
    nodes: Floats, positions: Floats, periods: Floats, strengths: Floats, most: int
) -> Lists:
    """Return the tapered rows around each node, thinned evenly to about the `most`."""
    from scipy.spatial import KDTree

    left, right = (KDTree(wrapped(one, periods), boxsize=periods) for one in (nodes, positions))
    pairs = left.sparse_distance_matrix(right, 2.0, output_type="ndarray")
    tapers = gaspari_cohn(pairs["v"])
    pairs, tapers = pairs[tapers > _NEGLIGIBLE], tapers[tapers > _NEGLIGIBLE]
    starts, rows, weights = _lists(
        pairs["i"], pairs["j"], tapers * strengths[pairs["j"]], len(nodes)
    )
    counts = np.diff(starts)
    patch = np.repeat(np.arange(len(nodes)), counts)
    # Multiples of the golden ratio spread evenly, and do not line up with the rows of a grid.
    kept = (np.arange(len(rows)) - starts[patch]) * _GOLDEN % 1 * counts[patch] < most
    kept &= weights > 0
    return Lists(np.searchsorted(patch[kept], range(len(nodes) + 1)), rows[kept], weights[kept])


def _lists(patch: Integers, rows: Integers, weights: Floats, count: int) -> Lists:
    order = np.argsort(patch * (rows.max(initial=0) + 1) + rows)
    return Lists(np.searchsorted(patch[order], range(count + 1)), rows[order], weights[order])


def _joined(parts: list[Lists]) -> Lists:
    starts = np.cumsum(np.concatenate([[0], *(np.diff(one.starts) for one in parts)]))
    rows = np.concatenate([one.rows for one in parts])
    return Lists(starts, rows, np.concatenate([one.weights for one in parts]))
