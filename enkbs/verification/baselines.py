"""Predictions that need no model. Each takes the known values of a column, and those to predict.

Both are tables with a `time`, a `value` and any coordinates.
"""

import numpy as np
import pandas as pd

from enkbs.base.arrays import Floats
from enkbs.models.grids.grid import Grid


def by_site(known: pd.DataFrame, axes: list[str], wrap: float) -> pd.DataFrame:
    """Average the replicates. An angle becomes a complex number, so that it has a mean."""
    values = np.exp(2j * np.pi * known["value"] / wrap) if wrap else known["value"]
    return known.assign(value=values).groupby(["time", *axes], as_index=False)["value"].mean()


def as_values(means: np.ndarray, wrap: float) -> Floats:
    return np.asarray(np.angle(means) * wrap / (2 * np.pi) if wrap else means, float)


def persistence(known: pd.DataFrame, wanted: pd.DataFrame, grid: Grid | None) -> np.ndarray:
    """Take the site's last value, or for a new site the nearest one of the last time."""
    axes = list(grid.names) if grid else []
    found = _last_known(known, wanted, axes)
    if grid:
        latest = _last_known(known.assign(value=known["time"]), wanted, [])
        for time, rows in _grouped(np.where(np.isnan(found), latest, np.nan)):
            found[rows] = _nearest(known[known["time"] == time], wanted.iloc[rows], grid)
    return found


def climatology(known: pd.DataFrame, wanted: pd.DataFrame, grid: Grid | None) -> np.ndarray:
    """Take the mean of the site's values so far, or for a new site that of all the values."""
    everywhere = known["value"].cumsum() / np.arange(1, len(known) + 1)
    found = _last_known(known.assign(value=everywhere), wanted, [])
    if grid:
        sites = known.groupby(list(grid.names))
        means = sites["value"].transform(lambda x: np.cumsum(x.to_numpy())) / (sites.cumcount() + 1)
        own = _last_known(known.assign(value=means), wanted, list(grid.names))
        found = np.where(np.isnan(own), found, own)
    return found


def interpolation(known: pd.DataFrame, wanted: pd.DataFrame, grid: Grid | None) -> np.ndarray:
    """Interpolate linearly in time or, on a grid, between the sites of the nearest time.

    Beyond the known values, take the nearest.
    """
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import QhullError

    if known.empty:
        return np.full(len(wanted), np.nan)
    if grid is None:
        return np.asarray(np.interp(wanted["time"], known["time"], known["value"]))
    axes, times = list(grid.names), pd.Index(known["time"].unique())
    found = np.empty(len(wanted), known["value"].dtype)
    for time, rows in _grouped(times[times.get_indexer(wanted["time"], "nearest")].to_numpy()):
        sites, places = known[known["time"] == time], wanted.iloc[rows]
        try:
            if len(axes) == 1:
                between = np.interp(places[axes[0]], sites[axes[0]], sites["value"])
            else:
                between = LinearNDInterpolator(sites[axes], sites["value"])(places[axes])
        except (QhullError, ValueError):  # the sites are too few, or lie on one line
            between = np.full(len(rows), np.nan)
        found[rows] = np.where(np.isnan(between), _nearest(sites, places, grid), between)
    return found


def _last_known(known: pd.DataFrame, wanted: pd.DataFrame, axes: list[str]) -> np.ndarray:
    asked = wanted[["issued", *axes]].assign(row=np.arange(len(wanted))).sort_values("issued")
    found = pd.merge_asof(
        asked, known[["time", *axes, "value"]], left_on="issued", right_on="time", by=axes or None
    )
    return np.array(found.sort_values("row")["value"])


def _grouped(times: Floats) -> list[tuple[float, np.ndarray]]:
    return list(pd.Series(times).groupby(times).indices.items())


def _nearest(sites: pd.DataFrame, places: pd.DataFrame, grid: Grid) -> np.ndarray:
    from scipy.spatial import KDTree

    known, wanted = (grid.embedded(one[list(grid.names)].to_numpy()) for one in (sites, places))
    return np.asarray(sites["value"].to_numpy()[KDTree(known).query(wanted)[1]])
