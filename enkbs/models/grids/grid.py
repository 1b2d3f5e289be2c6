"""The geometry of a field: where its points are, how far apart, and which lie around a site.

A grid is a product of factors, each of which is an axis or a set of scattered points. Every
combination of their points is a *cell*. The cells that are not land are the *points*, and a field
has one row of the state for each point.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from enkbs.base.arrays import Flags, Floats, Integers, distinct_rows, morton
from enkbs.models.grids.axis import Axis, Weights
from enkbs.models.grids.scattered import EARTH_RADIUS, Scattered, on_sphere

KM_PER_DEGREE = math.radians(EARTH_RADIUS)


class Located(NamedTuple):
    """It says where some positions lie. Those that are equal are one site."""

    site_of: Integers  # by position
    positions: Floats  # the rest are by site
    weights: Weights  # of the points around it; land has none
    off_grid: Flags
    on_land: Flags  # whether all the cells around it are land
    point: Integers  # that it lies on, or −1


@dataclass(frozen=True, eq=False)
class Grid:
    factors: tuple[Axis | Scattered, ...]
    sphere: tuple[str, ...] = ()  # the names of the latitude and the longitude, if it is one
    like: xr.DataArray | None = field(default=None, repr=False)  # NaN on land, if from a file
    file: str = ""  # that holds it

    @cached_property
    def names(self) -> tuple[str, ...]:
        """These coordinates give a position."""
        return tuple(name for factor in self.factors for name in factor.names)

    @property
    def dims(self) -> tuple[str, ...]:
        """A field has these dimensions in a result."""
        return self.names if self.like is None else tuple(map(str, self.like.dims))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for factor in self.factors for size in factor.shape)

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(factor for factor in self.factors if isinstance(factor, Axis))

    @property
    def has_only_axes(self) -> bool:
        return len(self.axes) == len(self.factors)

    @cached_property
    def is_full(self) -> bool:
        """Return whether the points are all the cells, in their own order."""
        return self.has_only_axes and (self.like is None or bool(self.like.notnull().all()))

    @cached_property
    def is_box(self) -> bool:
        """A box is flat, even and without land, so it can be treated one axis at a time."""
        return self.is_full and not self.sphere and not any(axis.values for axis in self.axes)

    @cached_property
    def points(self) -> int:
        return math.prod(self.shape) if self.is_full else len(self.cells)

    @cached_property
    def cells(self) -> Integers:
        """This is the cell of each point. Scattered points are sorted, to keep neighbours close."""
        if self.like is None or self.is_full:
            return np.arange(math.prod(self.shape))
        cells = np.flatnonzero(self.like.notnull().values)
        if self.has_only_axes:
            return cells
        return cells[morton(self.lattice(self._positions_of(cells))).argsort(kind="stable")]

    @cached_property
    def point_of(self) -> Integers:
        """This is the point of each cell, and −1 on land."""
        found = np.full(math.prod(self.shape), -1)
        found[self.cells] = np.arange(self.points)
        return found

    def unpacked(self, values: np.ndarray, along: int = -1) -> np.ndarray:
        """Replace the dimension of the points by the grid's own, with NaN on land."""
        along %= values.ndim
        if not self.is_full:
            values = values.take(self.point_of, along).astype(float, copy=False)
            np.moveaxis(values, along, 0)[self.point_of < 0] = np.nan
        return values.reshape(*values.shape[:along], *self.shape, *values.shape[along + 1 :])

    def packed(self, fields: np.ndarray, along: int = 0) -> np.ndarray:
        """Replace the grid's dimensions, which begin at `along`, by one of its points."""
        rest = fields.shape[along + len(self.shape) :]
        fields = fields.reshape(*fields.shape[:along], -1, *rest)
        return fields if self.is_full else fields.take(self.cells, along)

    @cached_property
    def positions(self) -> Floats:
        """These are the coordinates of the points, as (point, name)."""
        return self._positions_of(self.cells)

    def indices(self, cells: Integers) -> tuple[Integers, ...]:
        """Return the place of these cells in each factor."""
        return np.unravel_index(cells, [math.prod(factor.shape) for factor in self.factors])

    def _positions_of(self, cells: Integers) -> Floats:
        indices = zip(self.factors, self.indices(cells), strict=True)
        return np.column_stack([factor.coordinates[i] for factor, i in indices])

    def place(self, point: int | np.integer) -> str:
        return self.spelled(self.positions[point])

    def spelled(self, position: Sequence[float] | Floats) -> str:
        return ", ".join(map("{} = {:g}".format, self.names, position))

    @cached_property
    def spacing(self) -> Floats:
        """This is the usual distance between neighbours along each coordinate, as lengths count."""
        found: dict[str, float] = {}
        for factor in self.factors:
            step = abs(factor.step) if isinstance(factor, Axis) else factor.spacing
            is_angle = isinstance(factor, Axis) and factor.name in self.sphere
            found |= dict.fromkeys(factor.names, step * KM_PER_DEGREE if is_angle else step)
        if self.sphere:
            found |= dict.fromkeys(self.sphere, found[self.sphere[0]])
        return np.array([found[name] for name in self.names])

    @cached_property
    def counts(self) -> Integers:
        """This is about how many points lie along each coordinate."""
        sizes = [(math.prod(factor.shape), len(factor.names)) for factor in self.factors]
        return np.array([round(size ** (1 / count)) for size, count in sizes for _ in range(count)])

    def moved(self, positions: Floats, along: int, distance: float) -> Floats:
        """Return the positions that lie this far on along one coordinate, as lengths count."""
        moved = positions.copy()
        if self.names[along] not in self.sphere:
            moved[:, along] += distance
            return moved
        north, east = map(self.names.index, self.sphere)
        angle, latitude = distance / EARTH_RADIUS, np.radians(positions[:, north])
        if along == north:
            moved[:, north] += np.degrees(angle)
        else:  # on the great circle that sets out eastwards
            moved[:, north] = np.degrees(np.arcsin(np.sin(latitude) * np.cos(angle)))
            moved[:, east] += np.degrees(
                np.arctan2(np.sin(angle), np.cos(latitude) * np.cos(angle))
            )
        return moved

    @cached_property
    def rings(self) -> Floats:
        """This is the length round each coordinate that closes on itself, and otherwise inf."""
        found = {axis.name: axis.period for axis in self.axes if axis.periodic}
        found |= dict.fromkeys(self.sphere, np.inf)  # chords do not wrap
        return np.array([found.get(name, np.inf) for name in self.names])

    def embedded(self, positions: Floats) -> Floats:
        """Return Cartesian coordinates, in which distances are chords of any ring or sphere.

        Every correlation that is valid in space is then valid on the grid.
        """
        along = dict(zip(self.names, positions.T, strict=True))
        found = [on_sphere(*map(along.pop, self.sphere))] if self.sphere else []
        for name, x in along.items():
            radius = self.rings[self.names.index(name)] / (2 * np.pi)
            found += (
                [x] if math.isinf(radius) else [radius * f(x / radius) for f in (np.cos, np.sin)]
            )
        return np.column_stack(found)

    @cached_property
    def embedded_names(self) -> Integers:
        """For each Cartesian coordinate, this is the one of `names` whose length applies to it."""
        found = [self.names.index(self.sphere[0])] * 3 if self.sphere else []
        for a, name in enumerate(self.names):
            found += [] if name in self.sphere else [a] * (1 + math.isfinite(self.rings[a]))
        return np.array(found)

    def in_lengths(self, positions: Floats, lengths: Floats) -> Floats:
        """Return Cartesian coordinates in units of these lengths, of which 0 is very short."""
        lengths = np.maximum(lengths, 1e-3 * self.spacing)
        return np.asarray(self.embedded(positions) / lengths[self.embedded_names])

    def lattice(self, positions: Floats) -> Integers:
        """Return indices by coordinate, which are close if the positions are."""
        steps = [factor.steps_to(own) for factor, own in self._split(positions)]
        return np.nan_to_num(np.hstack(steps)).astype(np.int64)

    def locate(self, positions: Floats) -> Located:
        """Find the points from which each position, as (position, name), is interpolated."""
        sites, site_of = distinct_rows(positions)
        every = self.product([factor.locate(own) for factor, own in self._split(sites)])
        weights = self.at_sea(every)
        off_grid = np.equal(every.weights.sum(axis=1), 0)
        largest = np.arange(len(sites)), every.weights.argmax(axis=1)
        point = np.where(every.weights[largest] == 1, self.point_of[every.points[largest]], -1)
        on_land = ~off_grid & np.equal(weights.weights.sum(axis=1), 0)
        return Located(site_of, sites, weights, off_grid, on_land, point)

    def points_at(self, positions: Floats) -> Integers:
        """Return the point at each position, or −1 between points, on land or off the grid."""
        located = self.locate(positions)
        return located.point[located.site_of]

    @cached_property
    def stand_ins(self) -> Integers:
        """This is the point that is found at each point's position, which differs at a seam."""
        return np.arange(self.points) if self.has_only_axes else self.points_at(self.positions)

    def product(self, parts: Sequence[Weights]) -> Weights:
        """Combine weights within each factor into weights of cells."""
        count = len(parts[0].points)
        cells, weights = np.zeros((count, 1), np.int64), np.ones((count, 1))
        for factor, own in zip(self.factors, parts, strict=True):
            shape = count, cells.shape[1] * own.points.shape[1]
            cells = (cells[..., None] * math.prod(factor.shape) + own.points[:, None]).reshape(
                shape
            )
            weights = (weights[..., None] * own.weights[:, None]).reshape(shape)
        return Weights(cells, weights)

    def at_sea(self, of_cells: Weights) -> Weights:
        """Turn weights of cells into weights of points that sum to 1, by leaving out the land."""
        points = self.point_of[of_cells.points]
        weights = np.where(points >= 0, of_cells.weights, 0.0)
        return Weights(points.clip(0), weights / weights.sum(axis=1, keepdims=True).clip(1e-300))

    def _split(self, positions: Floats) -> list[tuple[Any, Floats]]:
        ends = np.cumsum([len(factor.names) for factor in self.factors])[:-1]
        return list(zip(self.factors, np.split(positions, ends, axis=1), strict=True))

    def coordinates(self) -> dict[str, Any]:
        """Return the coordinates of a field as xarray takes them."""
        if self.like is not None:
            return {str(k): (v.dims, v.values, v.attrs) for k, v in self.like.coords.items()}
        return {
            axis.name: (axis.name, axis.coordinates, {"units": axis.units} if axis.units else {})
            for axis in self.axes
        }

    @cached_property
    def identity(self) -> tuple[Any, ...]:
        """Two grids are equal if this is."""
        if self.is_box:
            return self.axes
        data = self.cells.tobytes() + self.positions.astype(np.float32).tobytes()
        ends = [(axis.ends, axis.size) for axis in self.axes]
        return self.names, self.sphere, *ends, hashlib.sha256(data).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __str__(self) -> str:
        sizes, cells = " × ".join(f"{size:,}" for size in self.shape), math.prod(self.shape)
        text = f"{sizes} points" if len(self.shape) == 1 else f"{sizes} = {cells:,} points"
        text += " on the sphere" * bool(self.sphere)
        return text + (f" ({cells - self.points:,} are land)" if self.points < cells else "")
