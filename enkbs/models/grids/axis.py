"""One axis of a grid: a dimension whose points are set by a single coordinate."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from enkbs.base.arrays import Floats, Integers

End: TypeAlias = str | float  # PERIODIC, FLAT, or the value beyond it
PERIODIC, FLAT = "periodic", "flat"
ON_POINT = 2e-3  # of a step: what a position may lose by being written with few digits
_LATITUDE = re.compile(r"(nav_)?lat|latitude|(degrees?|deg|°)[ _]?(north|n)", re.IGNORECASE)
_LONGITUDE = re.compile(r"(nav_)?lon|long|longitude|(degrees?|deg|°)[ _]?(east|e)", re.IGNORECASE)


def is_latitude(*words: Any) -> bool:
    """The words are a coordinate's name, unit or standard name."""
    return any(_LATITUDE.fullmatch(str(word)) for word in words)


def is_longitude(*words: Any) -> bool:
    return any(_LONGITUDE.fullmatch(str(word)) for word in words)


class Weights(NamedTuple):
    """Each site is a weighted sum of some points. Both arrays are (site, entry)."""

    points: Integers
    weights: Floats  # they are all 0 for a site that cannot be reached

    def of(self, fields: Floats) -> Floats:
        """Return (..., site) from fields as (..., point)."""
        return np.asarray((fields[..., self.points] * self.weights).sum(axis=-1))

    def take(self, sites: Integers) -> "Weights":
        return Weights(self.points[sites], self.weights[sites])


@dataclass(frozen=True)
class Axis:
    name: str
    start: float
    step: float  # if the `values` are given, their mean spacing, which is negative if they descend
    size: int
    ends: tuple[End, End] = FLAT, FLAT
    order: int = 4  # of the central differences
    units: str = ""
    values: tuple[float, ...] = ()  # the coordinates, unless they ascend evenly

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @property
    def periodic(self) -> bool:
        return self.ends[0] == PERIODIC

    @property
    def period(self) -> float:
        """This is the length of the axis if it is closed into a ring."""
        is_circle = self.values and is_longitude(self.name, self.units)
        return 360.0 if is_circle and self.closes(360) else self.size * abs(self.step)

    def closes(self, period: float) -> bool:
        """Return whether one more step would lead from the last point to the first."""
        gaps = np.abs(np.diff(self.coordinates))[[0, -1]]
        return bool(0.5 * gaps.min() < period - np.ptp(self.coordinates) < 1.5 * gaps.max())

    @cached_property
    def coordinates(self) -> Floats:
        even = self.start + self.step * np.arange(self.size)
        return np.array(self.values) if self.values else even

    @cached_property
    def with_ghosts(self) -> Floats:
        """These are the coordinates, with those of one more point beyond each end."""
        x, turn = self.coordinates, np.copysign(self.period, self.step)
        if self.periodic:
            return np.concatenate([[x[-1] - turn], x, [x[0] + turn]])
        return np.pad(x, 1, "reflect", reflect_type="odd")

    @property
    def edges(self) -> Floats:
        """Each point stands for the cell between two of these, which lie halfway to the next."""
        return (self.with_ghosts[1:] + self.with_ghosts[:-1]) / 2

    def steps_to(self, positions: Floats) -> Floats:
        """Return how many steps from the first point each lies, or NaN if it is off the axis."""
        steps = (positions - self.start) / self.step
        if self.values:
            ring = self.period / abs(self.step)
            knots = (self.with_ghosts - self.start) / self.step
            wrapped = steps % ring if self.periodic else steps
            steps = np.interp(wrapped, knots, np.arange(-1, self.size + 1))
        whole = np.rint(steps)
        steps = np.where(np.abs(steps - whole) <= ON_POINT, whole, steps)
        if self.periodic:
            return steps % self.size
        return np.where((steps >= 0) & (steps <= self.size - 1), steps, np.nan)

    def turned(self, longitudes: Floats) -> Floats:
        """Turn each longitude that is off the axis by 360°, if that puts it on the axis."""
        step = abs(self.step)
        west = self.coordinates.min() - ON_POINT * step
        east = self.coordinates.max() + ON_POINT * step
        east = west + self.period + ON_POINT * step if self.periodic else east
        turned = longitudes - 360 * np.floor((longitudes - west) / 360)
        is_off = (longitudes < west) | (longitudes > east)
        return np.where(is_off & (turned <= east), turned, longitudes)

    def locate(self, positions: Floats) -> Weights:
        """Interpolate linearly to the positions, which are (site, 1)."""
        steps = self.steps_to(positions[:, 0])
        below, share = np.divmod(np.nan_to_num(steps), 1)
        points = (below[:, None] + [0, 1]).astype(np.int64) % self.size
        return Weights(points, np.column_stack([1 - share, share]) * np.isfinite(steps)[:, None])

    def overlaps(self, centres: Floats, widths: Floats | float) -> Weights:
        """Weigh each cell by how much of it lies within an interval around each centre.

        An interval that is one step wide interpolates linearly, so none is taken to be narrower.
        """
        sign, laps = np.sign(self.step), [-1, 0, 1] if self.periodic else [0]
        edges = sign * self.edges
        edges = np.append(
            [edges[:-1] + n * self.period for n in laps], edges[-1] + laps[-1] * self.period
        )
        steps = self.steps_to(centres)
        middle = sign * np.interp(steps, np.arange(-1, self.size + 1), self.with_ghosts)
        own = np.abs(np.diff(self.edges))[np.rint(steps).astype(int) % self.size]
        half = np.clip(widths, own, self.period if self.periodic else np.inf) / 2
        low, high = middle - half, middle + half
        first = (edges.searchsorted(low, "right") - 1).clip(0)
        cells = first[:, None] + np.arange((edges.searchsorted(high) - first).max(initial=1))
        lower, upper = edges.take(cells, mode="clip"), edges.take(cells + 1, mode="clip")
        shares = (np.minimum(upper, high[:, None]) - np.maximum(lower, low[:, None])) / own[:, None]
        return Weights(cells % self.size, np.where(shares > 1e-9, shares, 0.0))

    def written(self) -> dict[str, Any]:
        """Return the entry of a model file."""
        ends = self.ends[0] if self.ends[0] == self.ends[1] else list(self.ends)
        entry = {"from": self.start, "step": self.step, "size": self.size, "ends": ends}
        return entry | {"order": self.order} | ({"units": self.units} if self.units else {})
