"""The ends of 95% intervals, from the profile likelihood where a parabola would mislead.

The signed root of twice the fall in the log-likelihood is 1.96 at each end. Where it is nearly that
at the end of the Wald interval, that end stands.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import EnkbsError
from enkbs.fitting.scoring import FisherScoring, Point
from enkbs.fitting.space import Space
from enkbs.fitting.uncertainty import Z_95

_WALD_TOLERANCE = 0.15  # the relative error of the root within which Wald's end stands
_END_TOLERANCE = 0.03  # the relative error of the root or of the distance, on the profile
_REFIT_TOLERANCE = 0.02  # in the log-likelihood
_ITERATIONS = 12  # of each refit
_MAX_POINTS = 30  # along one side
_NEAR_BOUND, _AT_BOUND = 1e-3, 1e-12  # as shares of the distance from the estimate to the bound
_HIGHER = 0.1  # such a gain in the log-likelihood shows that the optimum was not one


class End(NamedTuple):
    value: float
    profiled: bool
    higher: Point | None = None  # a point above the optimum, if one was met
    found: bool = True  # if not, the value is the bound


class Profile:
    """It follows one side of parameter i, with the other parameters free.

    `trend` is how they move with it at first, and `first` is the end that is expected.
    """

    def __init__(
        self,
        optimiser: FisherScoring,
        space: Space,
        top: Point,
        i: int,
        trend: Floats,
        first: float,
    ) -> None:
        self.optimiser = optimiser
        self.space = space
        self.others = space.holding(np.arange(len(space.names)) == i)
        self.top = top
        self.i = i
        self.trend = trend
        self.centre = top.values[i]
        self.side = math.copysign(1.0, first - self.centre)
        self.bound = (space.high if self.side > 0 else space.low)[i]
        self.room = abs(self.bound - self.centre)
        self.first = min(abs(first - self.centre), self.room)

    def end(self, trusted: bool, straight: bool) -> End:
        """A `trusted` first end may stand, and needs no refit if the profile is `straight`."""
        expected = self.centre + self.side * self.first
        if self.first == 0:
            return End(expected, False)
        if trusted and straight and (point := self._along(self.top, self.first)):
            root = self._root(point)
            at_bound = self.first == self.room and 0 < root < Z_95
            if at_bound or abs(root / Z_95 - 1) < _WALD_TOLERANCE:
                return End(expected, False)
        return self._followed(trusted)

    def _followed(self, trusted: bool) -> End:
        """Search for the end. Each refit starts from the last one inside the interval."""
        inside, near, near_root = self.top, 0.0, 0.0
        far = far_root = math.inf
        distance = self.first
        for _ in range(_MAX_POINTS):
            point, converged = self._refitted(inside, distance)
            if point and point.log_posterior > self.top.log_posterior + _HIGHER:
                return End(point.values[self.i], True, point)
            root = self._root(point) if point else math.inf
            step = distance - near
            miss = abs(root / Z_95 - 1) if converged else math.inf
            if trusted and distance == self.first and miss < _WALD_TOLERANCE:
                return End(self.centre + self.side * distance, False)
            if miss < _END_TOLERANCE:
                distance += self._scale(distance) * (Z_95 / root - 1)
                return End(self.centre + self.side * distance, True)
            if point and root < Z_95:
                self.trend = (point.values - inside.values) / (self.side * step)
                inside, near, near_root = point, distance, root
                if self._reaches_bound(inside, near):
                    return End(self.bound, True)
                if far - near <= _END_TOLERANCE * self._scale(near):
                    far = math.inf  # that refit had found a lesser optimum
            elif point and step < 0.1 * _END_TOLERANCE * self._scale(near):
                return End(self.centre + self.side * distance, True)  # the fall is abrupt here
            elif converged and root < 2 * Z_95:
                far, far_root = distance, root
            else:  # the refit may only have been too far from its start
                distance = near + step / (4 if near else 10)
                continue
            if far < math.inf:
                share = (Z_95 - near_root) / (far_root - near_root)
                distance = near + (far - near) * min(max(share, 0.1), 0.9)
            else:
                wanted = near * (Z_95 / (near_root + 1e-9) - 1)
                distance = min(near + min(max(wanted, 0.1 * near), 3 * step), self._farthest(near))
        return End(self.bound, True, found=False)

    def _scale(self, distance: float) -> float:
        """Tolerances shrink towards a bound, since an end may be a tiny share of the estimate."""
        return min(distance, self.room - distance)

    def _reaches_bound(self, inside: Point, near: float) -> bool:
        """Say whether the interval holds a value that is as good as the bound itself."""
        gap = self.room - near
        if not gap < _NEAR_BOUND * self.room:
            return False
        least = max(_NEAR_BOUND * abs(self.bound), _AT_BOUND * self.room)
        if gap <= least:
            return True
        point = self._along(inside, self.room - least, trend=False)
        return point is not None and self._root(point) < Z_95

    def _farthest(self, near: float) -> float:
        """A bound is neared in steps, since the model may not be defined on it."""
        return self.room - 0.1 * (self.room - near) if math.isfinite(self.room) else math.inf

    def _root(self, point: Point) -> float:
        return math.sqrt(2 * max(self.top.log_posterior - point.log_posterior, 0.0))

    def _along(self, start: Point, distance: float, trend: bool = True) -> Point | None:
        """Run the filter at this distance, with the others moved by at most one step of trend."""
        value = self.centre + self.side * distance
        shift = trend * self.trend * (value - start.values[self.i])
        low, high = self.space.reach(start.values)
        values = start.values + shift.clip(low, high)
        values[self.i] = value
        return self.optimiser.attempt(self.space, values, start, follow=False)

    def _refitted(self, start: Point, distance: float) -> tuple[Point | None, bool]:
        """Return the best point at this distance, and whether its refit converged."""
        point = self._along(start, distance)
        if point is None or self._root(point) > 2 * Z_95:
            plain = self._along(start, distance, trend=False)
            better = plain and (point is None or plain.log_posterior > point.log_posterior)
            point = plain if better else point
        if point is None:
            return None, False
        try:
            best = self.optimiser.maximise(self.others, point, _REFIT_TOLERANCE, _ITERATIONS)
        except EnkbsError:
            return point, False
        return best.point, best.converged
