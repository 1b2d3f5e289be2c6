"""The statistics by which Figures 9 and 11 compare a true and an identified model."""

import numpy as np
import xarray as xr

from enkbs.base.arrays import Floats

PATH_UNTIL = 50
LONGEST_LAG = 5
_BINS = 80


def autocorrelation(series: Floats, lags: int) -> Floats:
    spectrum = np.fft.rfft(series - series.mean(), 1 << (len(series) + lags).bit_length())
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[: lags + 1]
    return covariance / covariance[0]


def compare(truth: xr.Dataset, identified: xr.Dataset) -> xr.Dataset:
    """Return the start of each path, with densities and autocorrelations over the whole of it."""
    state = xr.concat([truth["state"], identified["state"]], "model")
    time = state["time"].values
    series = state.transpose("model", "variable", "time").values
    lags = int(time.searchsorted(min(LONGEST_LAG, time[-1])))
    edges = np.linspace(np.nanmin(series, axis=(0, 2)), np.nanmax(series, axis=(0, 2)), _BINS + 1).T
    counts = [[np.histogram(s, e)[0] for s, e in zip(both, edges, strict=True)] for both in series]
    correlations = [[autocorrelation(one, lags) for one in both] for both in series]
    return xr.Dataset(
        {
            "path": state.sel(time=slice(None, PATH_UNTIL)),
            "density": (("model", "variable", "bin"), counts / np.diff(edges) / len(time)),
            "centre": (("variable", "bin"), (edges[:, 1:] + edges[:, :-1]) / 2),
            "autocorrelation": (("model", "variable", "lag"), correlations),
        },
        {"model": ["truth", "identified"], "lag": time[: lags + 1]},
        truth.attrs,
    )
