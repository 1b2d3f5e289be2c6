"""Detect a flow that carries information beyond the localization radius between two times.

The localized smoother regresses a variable on the later values near it. If what became of the
variable lies further off, the smoother learns nothing from it, and is no better than the filter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.gaussians import unit_anomalies
from enkbs.assimilation.algebra.places import Places
from enkbs.assimilation.smoother.cover import patch_radii
from enkbs.base.arrays import Floats, Integers

_TIMES, _ROWS = 8, 6  # that are sampled; the rows are those of one group at one time
_CHANCE = 0.9  # the quantile of the best correlations of decoys that a real one must beat
_OUTRUN = 1 / 3  # the share of a group's samples; chance gives at most a tenth
_REACH = 1.2  # in radii of a patch, which gives a predictor hardly any weight beyond this


class FastFlow(NamedTuple):
    row: int  # one that the flow outruns
    radii: float  # the median distance that it covers between two times, in those of a patch


def find_fast_flow(
    places: Places, updated: Floats, following: Floats, groups: Sequence[Integers]
) -> FastFlow | None:
    """Find where sampled rows are best correlated with the members of the next time.

    `updated` are the members after the next update, and `following` are those at the next time,
    both as (time, row, member). Each group of rows is judged by itself.
    """
    random = np.random.default_rng(0)
    found = []
    for k in np.linspace(0, len(following) - 1, _TIMES).round().astype(int):
        later = unit_anomalies(following[k])
        for rows in (random.choice(group, _ROWS) for group in groups):
            earlier = unit_anomalies(updated[k, rows])
            # What chance gives is judged by two kinds of decoy. Shuffled members keep a row's
            # outliers, and a random mix of rows keeps the patterns that all the rows share.
            mixed = unit_anomalies(random.standard_normal((_ROWS, len(later))) @ later)
            compared = np.vstack([earlier, random.permuted(earlier, axis=1), mixed])
            correlations = np.abs(compared @ later.T)
            best = correlations[:_ROWS].argmax(axis=1)
            peaks = correlations.max(axis=1).reshape(3, _ROWS)
            found.append([rows, _distances(places, rows, best), *peaks])
    by_group = np.reshape(found, (_TIMES, len(groups), 5, _ROWS)).transpose(1, 2, 0, 3)
    for rows, distances, real, *decoys in by_group:
        chance = max(np.quantile(one, _CHANCE) for one in decoys)
        outrun = (distances > _REACH) & (real > chance)
        if outrun.mean() > _OUTRUN:
            return FastFlow(int(rows[outrun][0]), float(np.median(distances[outrun])))
    return None


def _distances(places: Places, rows: Integers, others: Integers) -> Floats:
    """Return the distance within each pair, in radii of the larger of their patches."""
    apart = np.abs(places.positions[rows] - places.positions[others])
    periods = np.where(places.periods > 0, places.periods, np.inf)
    apart = np.minimum(apart % periods, periods - apart % periods)
    radii = np.maximum(*patch_radii(places)[places.scale[[rows, others]]])
    return np.asarray(np.linalg.norm(apart / radii, axis=1))
