"""A column's values, drawn on the scale of what it measures."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from enkbs.plots import style

_LIMITS = {-1: ("v", "at most"), 1: ("^", "at least")}


def draw(
    axes: Axes, time: np.ndarray, values: np.ndarray, column: xr.Dataset, **marks: Any
) -> None:
    """There is a time for each value. A total is drawn as its mean rate, across its period."""
    values = values / _of(column, "trials", 1.0) / _of(column, "period", 1.0)
    shown = np.flatnonzero(np.isfinite(values))
    sides = np.broadcast_to(_of(column, "censored", 0.0), values.shape)
    if _has(column, "period"):
        starts = time[shown] - column["period"].values.ravel()[shown] * _unit_of_time(column, time)
        axes.hlines(values[shown], starts, time[shown], color=marks["color"], linewidth=0.8)
        time = time.copy()
        time[shown] = starts + (time[shown] - starts) / 2
    shown = shown[:: max(-(-len(shown) // style.MOST_POINTS), 1)]
    marks |= {"markersize": style.point_size(len(shown)), "linestyle": "", "clip_on": False}
    plain = shown[sides[shown] == 0]
    axes.plot(time[plain], values[plain], **marks)
    for side, (marker, label) in _LIMITS.items():
        if (limits := shown[sides[shown] == side]).size:
            own: dict[str, Any] = {
                "marker": marker,
                "fillstyle": "none",
                "label": marks["label"] and label,
            }
            axes.plot(time[limits], values[limits], **marks | own)


def axis_label(column: xr.Dataset) -> str:
    name = str(column["observed"].item())
    if _has(column, "period"):
        return f"{name}\nper unit time"
    return f"{name} / trials" if _has(column, "trials") else name


def _unit_of_time(column: xr.Dataset, time: np.ndarray) -> Any:
    """The length of one unit of model time along the axis, which may hold dates."""
    if time.dtype.kind != "M":
        return 1.0
    return np.ptp(style.time_axis(column)).astype("timedelta64[ns]") / np.ptp(
        column["model_time"].values
    )


def _has(column: xr.Dataset, key: str) -> bool:
    return key in column and bool(column[key].notnull().any())


def _of(column: xr.Dataset, key: str, otherwise: float) -> np.ndarray | float:
    if not _has(column, key):
        return otherwise
    values = column[key].values.ravel().astype(float)
    return np.nan_to_num(values) if key == "censored" else np.where(values > 0, values, np.nan)
