"""Warnings for data that a continuous-time method will not do justice to."""

import math

import numpy as np
import xarray as xr

from enkbs.assimilation.split import Split
from enkbs.errors import listing, warn

NOISE_MISMATCH = 1.5  # a factor on the amplitude, either way
COARSE_DRIFT = 0.5  # step × the drift's fastest rate
COARSE_GAIN = 0.6  # step × the rate Σ/P at which the filter forgets


def check_noise(split: Split) -> None:
    """Compare the roughness of the observations with the model's noise."""
    rows = split.rows[:100_000]
    model, time, path = split.model, split.time[rows], split.path(rows)
    steps = np.diff(time)[:, None]
    values = split.problem.columns(split.observed_names, slice(len(rows)))
    drift = model.drift.along(time, path, model.values)[:-1, split.observed]
    variance = (model.noise_along(time[:-1], path[:-1]) ** 2).sum(axis=2)[:, split.observed] / steps
    with np.errstate(all="ignore"):
        # Differencing successive rates removes what the hidden variables add, which is smooth.
        jumps = np.diff(np.diff(values, axis=0) / steps - drift, axis=0)
        squares = np.ma.masked_invalid(jumps**2 / (variance[1:] + variance[:-1]))
    if len(squares) < 30:
        return
    ratios = np.sqrt(squares.mean(axis=0).filled(1.0))
    off = (squares.count(axis=0) >= 30) & (
        (ratios > NOISE_MISMATCH) | (ratios < 1 / NOISE_MISMATCH)
    )
    if off.any():
        found = listing(
            f"{split.observed_names[j]} (×{ratios[j]:.2g})" for j in np.flatnonzero(off)
        )
        warn(
            f"The observed increments contradict the model's noise for {found}. Multiply the "
            "noise amplitude by that factor, and check the unit of time. Measurement error also "
            "raises the factor, and averaged or interpolated data lower it; thin such data."
        )


def check_drift_step(split: Split) -> None:
    """Compare the step with the drift's fastest rate, found by power iteration."""
    model, points = split.model, split.probes(33)[:-1]
    generator, products = np.random.default_rng(0), []
    for k, state in zip(points, split.path(points), strict=True):
        direction, growth = generator.standard_normal(len(state)), []
        reach = 1e-6 * (1 + np.abs(state).max())
        with np.errstate(all="ignore"):
            for _ in range(12):
                nearby = state + reach * direction / np.linalg.norm(direction)
                rates = model.drift.at(
                    split.time[k], np.column_stack([state, nearby]), model.values
                )
                direction = (rates[:, 1] - rates[:, 0]) / reach
                growth.append(np.log(np.linalg.norm(direction)))
        products.append((split.time[k + 1] - split.time[k]) * np.exp(np.mean(growth[2:])))
    product = np.quantile(np.nan_to_num(products, posinf=0), 0.9)
    if product > COARSE_DRIFT:
        _too_coarse(split, product, "the model's fastest time scale")


def check_gain_step(split: Split, filtered: xr.Dataset) -> None:
    """Compare the step with the time over which the filter forgets."""
    window = split.window(0, min(split.steps, 1000))
    covariance = window.hidden_covariance.mean(axis=0)
    noise = covariance[:, 0] if covariance.shape[1] == 1 else covariance.diagonal()
    variance = np.median(filtered["filter_std"].values[1:], axis=0) ** 2
    product = np.median(np.diff(split.time)) * np.max(noise / np.maximum(variance, 1e-300))
    if product > COARSE_GAIN and filtered.sizes["time"] > 10:
        _too_coarse(split, product, "the filter's memory")


def _too_coarse(split: Split, product: float, scale: str) -> None:
    substeps = math.ceil(min(product, 1e6) / 0.2) * int(np.diff(split.rows).min())
    warn(
        f"The time step is too coarse for a continuous-time method: it is {product:.2g} times "
        f"{scale}. Use more frequent observations, or --substeps {substeps} to interpolate them."
    )
