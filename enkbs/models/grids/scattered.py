"""Points that no axes describe: those of a curvilinear grid, or a plain list such as a mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from enkbs.base.arrays import Flags, Floats, Integers, distinct_rows
from enkbs.models.grids.axis import ON_POINT, Weights

EARTH_RADIUS = 6371.0  # km
_NEIGHBOURS = 6  # the distance to the last of these is the size of a cell in a mesh
# How many of its own cells a site may lie from a point: within a triangle, and outside all of them.
_INSIDE, _OUTSIDE = 1.5, 0.5


def on_sphere(latitudes: Floats, longitudes: Floats) -> Floats:
    """Return Cartesian coordinates in km, as (point, 3). A distance between them is a chord."""
    lat, lon = (
        np.radians(np.where(np.abs(latitudes) <= 90, latitudes, np.nan)),
        np.radians(longitudes),
    )
    units = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return EARTH_RADIUS * np.column_stack(units)


@dataclass(frozen=True, eq=False)
class Scattered:
    """A site between these points reads the corners of its Delaunay triangle, linearly."""

    names: tuple[str, ...]  # on a sphere, the latitude and then the longitude
    shape: tuple[int, ...]
    coordinates: Floats  # (cell, name); those of land may be NaN
    is_sea: Flags  # by cell
    sphere: bool

    def steps_to(self, positions: Floats) -> Floats:
        """Return indices on a lattice with about as many points, which show what is near what."""
        count = round(len(self.coordinates) ** (1 / len(self.names))) + 1
        knots = np.nanquantile(self.coordinates, np.linspace(0, 1, count), axis=0)
        return np.column_stack(
            [k.searchsorted(x) for k, x in zip(knots.T, positions.T, strict=True)]
        )

    def locate(self, positions: Floats) -> Weights:
        """Interpolate to the positions, which are (site, name)."""
        places = self._cartesian(positions)
        known = np.isfinite(places).all(axis=1)
        places[~known] = 0.0
        distances, nearest = self._tree.query(places)
        corners = np.repeat(nearest[:, None], len(self.names) + 1, axis=1)
        weights = np.zeros(corners.shape)
        weights[:, 0] = known & (distances <= _OUTSIDE * self._sizes[nearest])
        between = known & (distances > ON_POINT * self._gaps[nearest])
        poles = np.where(places[:, -1] < 0, -1, 1) * self.sphere
        for pole in np.unique(poles[between]).tolist():
            sites = np.flatnonzero(between & (poles == pole))
            found, shares = self._triangles(places[sites], pole)
            # A triangle may span a hole in a mesh, such as a continent.
            apart = np.linalg.norm(self._tree.data[found] - places[sites, None], axis=2)
            usable = ((apart <= _INSIDE * self._sizes[found]) | (shares == 0)).all(axis=1)
            usable &= shares.any(axis=1)
            corners[sites[usable]], weights[sites[usable]] = found[usable], shares[usable]
        return Weights(self._distinct[corners], weights)

    def nearest(self, positions: Floats) -> Integers:
        """Return the cell that is nearest to each position, or −1 if that is off the grid."""
        nearest = self._distinct[self._tree.query(self._cartesian(positions))[1]]
        return np.where(self.locate(positions).weights.any(axis=1), nearest, -1)

    @cached_property
    def spacing(self) -> float:
        """This is the usual distance between two neighbours."""
        count = min(2 * len(self.names), self._tree.n - 1)
        sea = self._tree.data[self.is_sea[self._distinct]]
        return float(np.median(self._tree.query(sea[:: 1 + len(sea) // 1000], 1 + count)[0][:, 1:]))

    def _cartesian(self, positions: Floats) -> Floats:
        return on_sphere(*positions.T) if self.sphere else positions.astype(float)

    @cached_property
    def _distinct(self) -> Integers:
        """Real grids repeat points along their seams. One stands for all, and is sea if any is."""
        cells = np.flatnonzero(np.isfinite(self.coordinates).all(axis=1))
        cells = cells[np.argsort(~self.is_sea[cells], kind="stable")]
        places = self._cartesian(self.coordinates[cells])
        numbers = distinct_rows(places.round(3) + 0.0 if self.sphere else places)[1]
        return cells[np.unique(numbers, return_index=True)[1]]

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._cartesian(self.coordinates[self._distinct]))

    @cached_property
    def _distances(self) -> Floats:
        count = min(_NEIGHBOURS, self._tree.n - 1)
        return np.asarray(self._tree.query(self._tree.data, [2, 1 + count])[0])

    @property
    def _gaps(self) -> Floats:
        return self._distances[:, 0]

    @cached_property
    def _sizes(self) -> Floats:
        """The cells of a curvilinear grid may be far longer than they are wide."""
        sizes = np.zeros(self.shape)
        places = self._cartesian(self.coordinates).reshape(*self.shape, -1)
        for along in range(len(self.shape) if len(self.shape) > 1 else 0):
            before = np.linalg.norm(np.diff(places, axis=along, prepend=np.nan), axis=-1)
            after = np.linalg.norm(np.diff(places, axis=along, append=np.nan), axis=-1)
            sizes = np.fmax(sizes, np.fmin(before, after))
        return np.maximum(sizes.ravel()[self._distinct], self._distances[:, 1])

    @cached_property
    def _triangulations(self) -> dict[int, Any]:
        return {}

    def _triangles(self, places: Floats, pole: int) -> tuple[Integers, Floats]:
        """Return the corners around each place, and their shares, which are 0 if it has none.

        Each hemisphere is projected stereographically, which preserves Delaunay's triangles.
        """
        from scipy.spatial import Delaunay, QhullError

        def chart(at: Floats) -> Floats:
            return at[:, :2] / (EARTH_RADIUS + pole * at[:, 2:]) if pole else at - origin

        origin, size = self._tree.data[0], len(self.names)
        used = np.flatnonzero(pole * self._tree.data[:, -1] > -EARTH_RADIUS / 2)
        corners, shares = (
            np.zeros((len(places), size + 1), np.int64),
            np.zeros((len(places), size + 1)),
        )
        if pole not in self._triangulations:
            try:
                self._triangulations[pole] = Delaunay(chart(self._tree.data[used]))
            except (QhullError, ValueError):  # the points are too few, or lie on one line
                self._triangulations[pole] = None
        if (triangles := self._triangulations[pole]) is not None:
            found = triangles.find_simplex(at := chart(places))
            inside = found >= 0
            affine = triangles.transform[found[inside]]
            first = np.einsum("sij,sj->si", affine[:, :size], at[inside] - affine[:, size])
            shares[inside] = np.column_stack([first, 1 - first.sum(axis=1)]).clip(0)
            corners[inside] = used[triangles.simplices[found[inside]]]
        return corners, shares
