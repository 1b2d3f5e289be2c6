"""How a field is laid on a panel: against time if it has one coordinate, and else as a map."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from enkbs.base.arrays import Floats, Integers
from enkbs.base.kinds import places_in, sea_of
from enkbs.base.ragged import read_ragged
from enkbs.models.grids.axis import is_latitude, is_longitude
from enkbs.models.grids.scattered import Scattered
from enkbs.plots.style import time_axis

_EASTWARD = "x", "lon", "longitude"
_MAX_CELLS = 600  # along one side of a panel
_MAX_MARKS = 4000
_BLANK = "0.8"


class Raster(NamedTuple):
    """Points without axes are drawn as an image, in which each pixel shows the nearest of them."""

    across: Floats
    up: Floats
    cells: Integers  # (up, across), with −1 where none is near
    turns: bool  # whether `across` is a longitude


class Canvas(NamedTuple):
    result: xr.Dataset
    across: str  # the coordinates that are drawn
    up: str
    cut: dict[str, int]  # where a third axis is cut
    raster: Raster | None = None

    @property
    def is_map(self) -> bool:
        return self.across != "time"

    @property
    def aspect(self) -> float:
        """A panel's height over its width. A map keeps its own ratio, within legible limits."""
        if not self.is_map:
            return 0.62
        sides = self.raster[:2] if self.raster else (self.result[n] for n in (self.across, self.up))
        width, height = (np.ptp(np.asarray(one)) for one in sides)
        return float(np.clip(height / width, 0.3, 1.0))

    @property
    def place(self) -> str:
        at = (f", {name} = {self.result[name].values[i]:g}" for name, i in self.cut.items())
        return "".join(at)

    def draw(self, axes: Axes, field: xr.DataArray, scale: Normalize, colours: str) -> Any:
        field = field.isel(self.cut)
        if self.raster:
            across, up, cells, _ = self.raster
            values = np.append(field.values, np.nan)[cells]
        else:
            field = field.transpose(*field[self.up].dims, *field[self.across].dims)
            field = field.thin({name: -(-size // _MAX_CELLS) for name, size in field.sizes.items()})
            across = field[self.across].values if self.is_map else time_axis(field)
            across = np.unwrap(across, period=360) if _is_east(field[self.across]) else across
            up, values = field[self.up].values, field.values
        marks: dict[str, Any] = {"cmap": colours, "norm": scale, "rasterized": True}
        mesh = axes.pcolormesh(across, up, values, **marks)
        if np.isnan(values).any():  # white is in the colour maps, so it cannot stand for land
            axes.set_facecolor(_BLANK)
        axes.set(xlabel=self._label(self.across), ylabel=self._label(self.up))
        return mesh

    def mark_sites(self, axes: Axes, part: xr.Dataset) -> bool:
        """Mark where `part` has observations. Return False, and mark none, if they are too many."""
        layout, (values, positions) = read_ragged(part, "observations", "position")
        where = dict(zip(part["axis"].values, positions.T, strict=True))
        where["time"] = time_axis(part)[layout.rows]
        taken = np.isfinite(values).any(axis=1)
        for name, i in self.cut.items():
            along = self.result[name].values
            taken &= abs(where[name] - along[i]) < np.abs(np.diff(along)).min()
        if self.raster and self.raster.turns:
            west = self.raster.across[0]
            where[self.across] = (where[self.across] - west) % 360 + west
        if (count := int(taken.sum())) > _MAX_MARKS:
            return False
        size = 3.0 if count < 100 else 1.5 if count < 1000 else 0.7
        marks: dict[str, Any] = {"color": "black", "markersize": size, "markeredgewidth": 0}
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        axes.plot(*(where[name][taken] for name in (self.across, self.up)), "o", **marks)
        return True

    def _label(self, name: str) -> str:
        units = self.result[name].attrs.get("units")
        units = "°N" if is_latitude(units) else "°E" if is_longitude(units) else units
        return f"{name} ({units})" if units and name != "time" else name


def canvas_for(result: xr.Dataset) -> Canvas:
    """A grid of three axes is cut in the middle of the shortest that is not an angle."""
    names = places_in(result)
    if len(names) == 1:
        return Canvas(result, "time", names[0], {})
    cut = {}
    if axes := [name for name in names if name in result.dims] * (len(names) == 3):
        vertical = [name for name in axes if not (is_latitude(name) or _is_east(result[name]))]
        shortest = min(reversed(vertical or axes), key=result.sizes.__getitem__)
        names.remove(shortest)
        cut[shortest] = result.sizes[shortest] // 2
    is_first = names[0].casefold() in _EASTWARD or _is_east(result[names[0]])
    across, up = names[:2] if is_first else names[1::-1]
    has_axes = across in result.dims and up in result.dims
    return Canvas(result, across, up, cut, None if has_axes else _raster(result, across, up, cut))


def _is_east(coordinate: xr.DataArray) -> bool:
    return is_longitude(coordinate.name, coordinate.attrs.get("units"))


def _raster(result: xr.Dataset, across: str, up: str, cut: dict[str, int]) -> Raster:
    sea = sea_of(result).isel(cut)
    y, x = (sea[name].broadcast_like(sea).values.ravel().astype(float) for name in (up, across))
    turns = _is_east(result[across]) and is_latitude(up, result[up].attrs.get("units"))
    if turns:  # a region may cross the meridian at which its longitudes begin
        x = min(
            [x, x % 360, (x + 180) % 360 - 180],
            key=lambda one: round((np.nanmax(one) - np.nanmin(one)) / 30),
        )
    points = Scattered((up, across), sea.shape, np.column_stack([y, x]), sea.values.ravel(), turns)
    xs, ys = (np.linspace(np.nanmin(one), np.nanmax(one), _MAX_CELLS // 2) for one in (x, y))
    pixels = np.stack(np.meshgrid(ys, xs, indexing="ij"), axis=-1)
    return Raster(xs, ys, points.nearest(pixels.reshape(-1, 2)).reshape(pixels.shape[:2]), turns)


def scale_for(values: Floats) -> tuple[Normalize, str]:
    """Return a colour scale and a colour map, which diverges about 0 if both signs occur."""
    low, high = np.nanquantile(values, [0.002, 0.998])
    if min(-low, high) > 0.1 * max(-low, high):
        return Normalize(-max(-low, high), max(-low, high)), "RdBu_r"
    return Normalize(low, high), "viridis"
