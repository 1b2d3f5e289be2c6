"""Grids with land, on the sphere and without axes, and exact answers on them in plain NumPy."""

import numpy as np
import pandas as pd
import xarray as xr

RADIUS = 6371.0
SHAPES = {
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "exponential": lambda r: np.exp(-r),
}


def globe(rows=18, columns=30, land=True):
    """Its latitudes descend unevenly."""
    lat = 86 * np.sin(np.linspace(1.3, -1.3, rows))
    lon = np.arange(columns) * 360 / columns
    dry = np.sin(np.radians(2 * lon)) * np.cos(np.radians(2.5 * lat))[:, None] > 0.55
    values = np.where(dry & land, np.nan, 1.0)
    return xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"), "depth")


def mesh(count=400):
    random = np.random.default_rng(5)
    lat, lon = np.degrees(np.arcsin(random.uniform(-0.2, 1, count))), random.uniform(0, 360, count)
    return xr.DataArray(
        np.ones(count), {"lat": ("cell", lat), "lon": ("cell", lon)}, "cell", "depth"
    )


def curvilinear():
    """It is a sheared patch across the date line, with an island."""
    j, i = np.indices((18, 22))
    lat, lon = -30 + 4.0 * j + 0.5 * i, (140 + 4.0 * i - 1.0 * j + 180) % 360 - 180
    values = np.where(np.hypot(j - 9, i - 10) < 3, np.nan, 1.0)
    labels = {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}
    return xr.DataArray(values, labels, ("j", "i"), "depth")


def sea_points(like):
    """Return the latitudes and longitudes of the sea, in the order of the file."""
    sea = like.notnull().values
    return [
        like[name].broadcast_like(like).transpose(*like.dims).values[sea] for name in ("lat", "lon")
    ]


def correlation(like, length, shape):
    lat, lon = np.radians(sea_points(like))
    places = RADIUS * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return SHAPES[shape](np.linalg.norm(places[:, None] - places, axis=2) / length)


def decaying_twin(like, covariance, times, count, error, seed, rate=0.2):
    """Return a record of a stationary field, its truth, and the exact mean given the record."""
    random, (lat, lon) = np.random.default_rng(seed), sea_points(like)
    in_time = np.exp(-rate * np.abs(np.subtract.outer(range(times), range(times))))
    roots = [np.linalg.cholesky(c + 1e-9 * np.eye(len(c))) for c in (in_time, covariance)]
    truth = roots[0] @ random.normal(size=(times, len(lat))) @ roots[1].T
    when = np.arange(times).repeat(count)
    where = np.concatenate([random.choice(len(lat), count, replace=False) for _ in range(times)])
    values = truth[when, where] + error * random.normal(size=len(when))
    joint = in_time[np.ix_(when, when)] * covariance[np.ix_(where, where)]
    weights = np.linalg.solve(joint + error**2 * np.eye(len(when)), values)
    record = pd.DataFrame({"time": when, "lat": lat[where], "lon": lon[where], "T": values})
    return record, truth, in_time[:, when] * weights @ covariance[where]


def at_sea(field, like):
    """Return (..., point) in the order of the file."""
    return field.transpose(..., *like.dims).values[..., like.notnull().values]
