"""A regular grid of one to three axes. A field is packed into rows, with the last axis fastest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.base.memory import require_memory
from enkbs.errors import InputError
from enkbs.models.evaluation import number
from enkbs.models.names import require_known, require_name

End: TypeAlias = str | float  # PERIODIC, FLAT, or the value beyond it
PERIODIC, FLAT = "periodic", "flat"
ON_POINT = 2e-3  # of a step: what a position may lose by being written with few digits
_KEYS = "from", "step", "size", "ends", "order", "units"
_ORDERS = 2, 4, 6, 8
_DIMENSIONS = (  # of results
    *("variable", "member", "observed", "site", "axis", "cause", "measurement", "input", "rank"),
    *("date", "state", "truth", "position", "point", "replicate"),
)
_LEAST_BYTES = 400  # for each point of a field, with two members


@dataclass(frozen=True)
class Axis:
    name: str
    start: float
    step: float
    size: int
    ends: tuple[End, End] = FLAT, FLAT
    order: int = 4  # of the central differences
    units: str = ""

    @property
    def periodic(self) -> bool:
        return self.ends[0] == PERIODIC

    @property
    def coordinates(self) -> Floats:
        return self.start + self.step * np.arange(self.size)

    def beyond(self, index: Integers, smooth: bool) -> tuple[Integers, Floats, Floats]:
        """A field at any index is factor × its value at the source + constant. Return those three.

        A flat end is a mirror half a step out. A fixed end holds its value from one step out; but
        for a derivative, which needs a `smooth` continuation, the field passes through it oddly.
        """
        source = index % self.size
        factor, constant = np.ones(index.shape), np.zeros(index.shape)
        for end, past, edge, inward in (
            (self.ends[0], -index, 0, 1),
            (self.ends[1], index - (self.size - 1), self.size - 1, -1),
        ):
            if end == FLAT:
                source = np.where(past > 0, edge + inward * (past - 1), source)
            elif isinstance(end, float):
                reflected = smooth & (past > 1)
                source = np.where(past > 0, edge + inward * reflected * (past - 2), source)
                factor = np.where(past > 0, -1.0 * reflected, factor)
                constant = np.where(past > 0, end * (1 + reflected), constant)
        return source, factor, constant

    def steps_to(self, positions: Floats) -> Floats:
        """How many steps from the first point each lies; NaN for one that is off the axis."""
        steps = (positions - self.start) / self.step
        whole = np.rint(steps)
        steps = np.where(np.abs(steps - whole) <= ON_POINT, whole, steps)
        if self.periodic:
            return steps % self.size
        return np.where((steps >= 0) & (steps <= self.size - 1), steps, np.nan)

    def written(self) -> dict[str, Any]:
        """As in a model file."""
        ends = self.ends[0] if self.ends[0] == self.ends[1] else list(self.ends)
        entry = {"from": self.start, "step": self.step, "size": self.size, "ends": ends}
        return entry | {"order": self.order} | ({"units": self.units} if self.units else {})


@dataclass(frozen=True)
class Grid:
    axes: tuple[Axis, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    def mesh(self) -> dict[str, Floats]:
        """By axis, its coordinates, shaped to broadcast over a field."""
        coordinates = np.meshgrid(*(a.coordinates for a in self.axes), indexing="ij", sparse=True)
        return dict(zip(self.names, coordinates, strict=True))

    def place(self, point: int | np.integer) -> str:
        indices = zip(self.axes, np.unravel_index(point, self.shape), strict=True)
        return ", ".join(f"{axis.name} = {axis.start + axis.step * i:g}" for axis, i in indices)

    def points_at(self, positions: Floats) -> Integers:
        """For (..., axis), the number of the point there; −1 between points or off the grid."""
        found = np.zeros(positions.shape[:-1])
        for a, axis in enumerate(self.axes):
            steps = axis.steps_to(positions[..., a])
            found = found * axis.size + np.where(steps == np.rint(steps), steps, np.nan)
        return np.nan_to_num(found, nan=-1).astype(np.int64)

    def coordinates(self) -> dict[str, Any]:
        """As xarray takes them."""
        return {
            axis.name: (axis.name, axis.coordinates, {"units": axis.units} if axis.units else {})
            for axis in self.axes
        }

    def __str__(self) -> str:
        sizes = " × ".join(f"{size:,}" for size in self.shape)
        return f"{sizes} points" if len(self.axes) == 1 else f"{sizes} = {self.points:,} points"


def read_grid(entries: Any, fields: int) -> Grid:
    if not isinstance(entries, Mapping) or not 1 <= len(entries) <= 3:
        raise InputError("A grid has one to three axes, each as `x: {from: 0, step: 1, size: 40}`.")
    grid = Grid(tuple(_axis(name, entry) for name, entry in entries.items()))
    require_memory(_LEAST_BYTES * fields * grid.points, f"A grid of {grid}", "Make it coarser.")
    return grid


def _axis(name: str, entry: Any) -> Axis:
    require_name(name, is_column=True)
    if name in _DIMENSIONS:
        raise InputError(f"Results use the name {name!r}, so an axis cannot; choose another.")
    if not isinstance(entry, Mapping) or "size" not in entry:
        raise InputError(f"Write the axis {name} as, for example, {{from: 0, step: 1, size: 40}}.")
    require_known(entry, _KEYS, f"part of the axis {name} called")
    start, step, size, order = (
        number(entry.get(key, usual), f"`{key}` of the axis {name}")
        for key, usual in (("from", 0), ("step", 1), ("size", 0), ("order", Axis.order))
    )
    if not step > 1e-12 * abs(start):
        raise InputError(
            f"The step of the axis {name} must be more than 0, not {step:g}. Begin at its lowest "
            "point; a record may list the points in any order."
        )
    if size != int(size) or size < 2:
        raise InputError(f"The size of the axis {name} must be a whole number, and at least 2.")
    if order not in _ORDERS:
        raise InputError(f"The order of the axis {name} must be 2, 4, 6 or 8, not {order:g}.")
    ends = _ends(name, entry.get("ends", FLAT))
    return Axis(name, start, step, int(size), ends, int(order), str(entry.get("units", "")))


def _ends(name: str, given: Any) -> tuple[End, End]:
    pair = list(given) if isinstance(given, list | tuple) else [given, given]
    what = f"An end of the axis {name}, if it is not {PERIODIC} or {FLAT},"
    ends = [end if end in (PERIODIC, FLAT) else number(end, what) for end in pair]
    if len(ends) != 2 or ends.count(PERIODIC) == 1:
        raise InputError(
            f"Give the axis {name} one kind of ends, or a pair such as [0, flat]. If one end is "
            "periodic, both are."
        )
    return ends[0], ends[1]
