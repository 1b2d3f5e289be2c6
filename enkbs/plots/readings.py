"""A column's observations, drawn on the scale of the quantity that it measures."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from enkbs.plots import style

_LIMITS = {-1: ("v", "at most"), 1: ("^", "at least")}
_MONTH_RATIO = 1.15  # the most that one month is longer than another


def draw(
    axes: Axes, time: np.ndarray, values: np.ndarray, column: xr.Dataset, **marks: Any
) -> None:
    """There is a time for each value. A total is drawn as its mean rate, across its period."""
    values = values / _values_or(column, "trials", 1.0) / _values_or(column, "period", 1.0)
    shown = np.flatnonzero(np.isfinite(values))
    sides = np.broadcast_to(_values_or(column, "censored", 0.0), values.shape)
    if _has(column, "period"):
        starts = _period_starts(time[:1], time[shown], column["period"].values.ravel()[shown])
        axes.hlines(values[shown], starts, time[shown], color=marks["color"], linewidth=0.8)
        time = time.copy()
        time[shown] = starts + (time[shown] - starts) / 2
    shown = shown[:: max(-(-len(shown) // style.MOST_POINTS), 1)]
    marks |= {"markersize": style.point_size(len(shown)), "linestyle": "", "clip_on": False}
    plain = shown[sides[shown] == 0]
    axes.plot(time[plain], values[plain], **marks)
    for side, (marker, label) in _LIMITS.items():
        if (limits := shown[sides[shown] == side]).size:
            marks |= {"marker": marker, "fillstyle": "none", "label": marks["label"] and label}
            axes.plot(time[limits], values[limits], **marks)


def axis_label(column: xr.Dataset) -> str:
    name = str(column["observed"].item())
    if _has(column, "period"):
        return f"{name}\nper unit time"
    return f"{name} / trials" if _has(column, "trials") else name


def _period_starts(first: np.ndarray, stops: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Each total starts at the one before it, unless its period shows that a gap lies between.

    The times may be dates, so the unit of the periods is taken from the totals that have no gap.
    """
    ends = np.unique(np.append(first, stops))
    starts = ends[ends.searchsorted(stops) - 1]
    units = (stops - starts) / periods
    if not (following := stops > starts).any():
        return starts
    unit = units[following].min()
    return np.where(units > _MONTH_RATIO * unit, stops - periods * unit, starts)


def _has(column: xr.Dataset, key: str) -> bool:
    return key in column and bool(column[key].notnull().any())


def _values_or(column: xr.Dataset, key: str, otherwise: float) -> np.ndarray | float:
    if not _has(column, key):
        return otherwise
    values = column[key].values.ravel().astype(float)
    return np.nan_to_num(values) if key == "censored" else np.where(values > 0, values, np.nan)
