"""Where the estimated variables are, and how far the localization of each reaches."""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.localization import located
from enkbs.assimilation.algebra.scales import scales_of
from enkbs.base.arrays import Floats, Integers
from enkbs.base.settings import Settings
from enkbs.models.model import Model


class Places(NamedTuple):
    positions: Floats  # (row, axis)
    periods: Floats  # by axis; 0 where it does not wrap round
    spacing: Floats  # by axis, the usual distance between neighbours
    scale: Integers  # by row
    radii: Floats  # (scale, axis), of the filter
    peaks: Floats  # (scale, scale), the taper between two scales at one place


def places_of(model: Model, rows: Integers, settings: Settings) -> Places:
    if (grid := model.grid) is None:
        coordinates, periods = located(model)
        radii = np.full((1, len(periods)), settings.one_radius)
        spacing = np.full(len(periods), usual_spacing(coordinates[rows]))
        return Places(coordinates[rows], periods, spacing, np.zeros_like(rows), radii, np.eye(1))
    scales = scales_of(model, settings.radius)
    assert scales
    field, point = np.divmod(rows, grid.points)
    # A ring keeps its own coordinate, and a sphere has three Cartesian ones.
    flat = np.flatnonzero(~np.isin(grid.names, grid.sphere))
    along = np.append(grid.embedded_names[: 3 * bool(grid.sphere)], flat)
    positions = (grid.positions - grid.positions.min(axis=0))[:, flat]
    if grid.is_box:  # whole steps, so that rounding does not depend on where the grid begins
        positions = np.column_stack(grid.indices(grid.cells)) * grid.spacing
    if grid.sphere:
        positions = np.hstack([grid.embedded(grid.positions)[:, :3], positions])
    return Places(
        positions=positions[point],
        periods=np.nan_to_num(grid.rings, posinf=0.0)[along],
        spacing=grid.spacing[along],
        scale=scales.of_field[field],
        radii=scales.radii[:, along],
        peaks=scales.peaks(grid),
    )


def usual_spacing(positions: Floats) -> float:
    """Return the median distance to the nearest other place, or 0 if there is only one place."""
    from scipy.spatial import KDTree

    distinct = np.unique(positions, axis=0)
    if len(distinct) < 2:
        return 0.0
    return float(np.median(KDTree(distinct).query(distinct, 2)[0][:, 1]))
