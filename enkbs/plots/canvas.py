"""How a field is laid on a panel: against time if it has one axis, and else as a map."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from enkbs.base.arrays import Floats
from enkbs.base.kinds import axes_of
from enkbs.base.ragged import read_ragged
from enkbs.plots.style import time_axis

_EASTWARD = "x", "lon", "longitude"
_MAX_CELLS = 600  # along one side of a panel
_MAX_MARKS = 4000


class Canvas(NamedTuple):
    result: xr.Dataset
    across: str  # the dimensions that are drawn
    up: str
    cut: dict[str, int]  # where a third axis is cut

    @property
    def is_map(self) -> bool:
        return self.across != "time"

    @property
    def aspect(self) -> float:
        """A panel's height over its width. A map keeps its own ratio, within legible limits."""
        if not self.is_map:
            return 0.62
        width, height = (np.ptp(self.result[name].values) for name in (self.across, self.up))
        return float(np.clip(height / width, 0.3, 1.0))

    @property
    def place(self) -> str:
        at = (f", {name} = {self.result[name].values[i]:g}" for name, i in self.cut.items())
        return "".join(at)

    def draw(self, axes: Axes, field: xr.DataArray, scale: Normalize, colours: str) -> Any:
        field = field.isel(self.cut).transpose(self.up, self.across)
        field = field.thin({name: -(-size // _MAX_CELLS) for name, size in field.sizes.items()})
        across = field[self.across].values if self.is_map else time_axis(field)
        marks: dict[str, Any] = {"cmap": colours, "norm": scale, "rasterized": True}
        mesh = axes.pcolormesh(across, field[self.up].values, field.values, **marks)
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
            taken &= abs(where[name] - along[i]) < along[1] - along[0]
        if (count := int(taken.sum())) > _MAX_MARKS:
            return False
        size = 3.0 if count < 100 else 1.5 if count < 1000 else 0.7
        marks: dict[str, Any] = {"color": "black", "markersize": size, "markeredgewidth": 0}
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        axes.plot(*(where[name][taken] for name in (self.across, self.up)), "o", **marks)
        return True

    def _label(self, name: str) -> str:
        units = self.result[name].attrs.get("units")
        return f"{name} ({units})" if units and name != "time" else name


def canvas_for(result: xr.Dataset) -> Canvas:
    """A grid of three axes is cut in the middle of the shortest."""
    names = axes_of(result)
    if len(names) == 1:
        return Canvas(result, "time", names[0], {})
    cut = {}
    if len(names) == 3:
        shortest = min(reversed(names), key=result.sizes.__getitem__)
        names.remove(shortest)
        cut[shortest] = result.sizes[shortest] // 2
    across, up = names if names[0].casefold() in _EASTWARD else names[::-1]
    return Canvas(result, across, up, cut)


def scale_for(values: Floats) -> tuple[Normalize, str]:
    """Return a colour scale and a colour map, which diverges about 0 if both signs occur."""
    low, high = np.nanquantile(values, [0.002, 0.998])
    if min(-low, high) > 0.1 * max(-low, high):
        return Normalize(-max(-low, high), max(-low, high)), "RdBu_r"
    return Normalize(low, high), "viridis"
