"""A smoother from the particles' ancestors: each weighs as much as its descendants now do.

Going back, ever fewer ancestors have descendants. So a time keeps the last estimate that it had
while enough of them did, and is then let go. That leaves out what later values say of it.
"""

from collections import deque
from collections.abc import Mapping

import numpy as np

from enkbs.assimilation.particles.angles import onto_one_turn
from enkbs.base.arrays import Floats, Integers

_MOST_VALUES = 5 * 10**7  # that are kept
_GROWTH = 1.25  # of the times that are kept, between two passes back


class Genealogy:
    """`periods` has those of the rows that are angles."""

    def __init__(self, points: int, rows: int, periods: Mapping[int, float]) -> None:
        self.periods = periods
        self.filtered, self.smoothed = np.full((2, 2, points, rows), np.nan)  # mean and variance
        self.kept: deque[tuple[Floats, Integers | None]] = deque()
        self.points = 0
        self.next_pass = 2.0

    def add(self, values: Floats, weights: Floats, parents: Integers | None, keep: bool) -> None:
        """Add the next generation, as (row, particle). Unless told to `keep` it, this only
        filters."""
        self.filtered[:, self.points] = self.smoothed[:, self.points] = moments(values, weights)
        self.points += 1
        if keep:
            self.kept.append((values, parents))
            if len(self.kept) >= self.next_pass or self.points == self.smoothed.shape[1]:
                self._pass_back(weights)

    def _pass_back(self, weights: Floats) -> None:
        enough = 3 * len(weights) ** (1 / 3)
        alive = 0
        for values, parents in reversed(self.kept):
            if alive and (
                1 / np.einsum("i,i", weights, weights) < enough
                or alive * values.size > _MOST_VALUES
            ):
                break
            alive += 1
            for i, period in self.periods.items():
                onto_one_turn(values[i], weights, period, self.filtered[0, self.points - alive, i])
            self.smoothed[:, self.points - alive] = moments(values, weights)
            if parents is not None:
                weights = np.asarray(np.bincount(parents, weights, len(weights)), float)
        while len(self.kept) > alive:
            self.kept.popleft()
        self.next_pass = _GROWTH * alive


def moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return each row's mean and variance. BLAS is avoided, since it would wake its threads."""
    mean = np.einsum("ij,j->i", values, weights)
    anomalies = values - mean[:, None]
    return mean, np.einsum("ij,ij,j->i", anomalies, anomalies, weights)


def distances(one: Floats, other: Floats) -> Floats:
    """Return how far two sets of moments are apart, in standard deviations, by (time, row).

    A spread that differs by a tenth counts as much as a mean that does.
    """
    floor = (1e-9 * one[0]) ** 2 + 1e-6 * one[1].mean(axis=0) + 1e-300
    first, second = one[1] + floor, other[1] + floor
    squares = 2 * (one[0] - other[0]) ** 2 / (first + second) + np.log(first / second) ** 2 / 4
    return np.sqrt(squares)


def apart(one: Floats, other: Floats) -> Floats:
    """Return the RMS over time of `distances`."""
    return np.asarray(np.sqrt(np.mean(distances(one, other) ** 2, axis=0)))
