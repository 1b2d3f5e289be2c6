"""Warnings for a record that breaks the assumptions of the paper's continuous-time methods."""

import math

import numpy as np
import xarray as xr

from enkbs.assimilation.continuous.split import Split
from enkbs.assimilation.results import residuals
from enkbs.base.arrays import count_finite
from enkbs.base.options import option
from enkbs.errors import listing, warn
from enkbs.models.rates import fastest_rates

COARSE_DRIFT = 0.5  # step × the drift's fastest rate
COARSE_GAIN = 0.6  # step × the rate Σ/P at which the filter forgets
MIN_FORGETTING = 1e-3  # the rate Σ/P over the drift's fastest rate
_NOISE_VALUES = 200_000  # from the start of the record: plenty to tell the size of its noise
_MAX_SPREAD_TIMES = 10_000  # enough for a median
USE_THE_DEFAULT = "The default method and scheme have no such limit."


def check_record(split: Split) -> None:
    """Give every warning that can be given before the run."""
    if split.ignored:
        warn(f"The paper's methods ignore {listing(split.ignored)}. {USE_THE_DEFAULT}")
    _check_columns(split)
    _check_noise(split)
    _check_gaps(split, check_steps(split))


def check_steps(split: Split) -> float:
    """Compare the steps with the drift's fastest rate, and return the median of that rate."""
    points = split.probes(33)[:-1]
    rates = fastest_rates(split.model, split.time[points], split.path(points))
    product = np.quantile(np.diff(split.time)[points] * rates, 0.9)
    if product > COARSE_DRIFT:
        _warn_of_coarse_step(split, product, "the model's fastest time scale")
    return float(np.median(rates))


def _check_gaps(split: Split, rate: float) -> None:
    if split.present is not None:
        seen = np.where(split.present, split.time[:, None], split.time[0])
        held = split.time[:, None] - np.maximum.accumulate(seen, axis=0)
        k, j = np.unravel_index(held.argmax(), held.shape)
        if held[k, j] * rate > COARSE_DRIFT:
            warn(
                f"{split.observed_names[j]} is missing for a time of {held[k, j]:.3g}, up to t = "
                f"{split.time[k]:g}. The paper's methods hold its last value there, so their "
                f"estimates and spreads are wrong. {USE_THE_DEFAULT}"
            )


def check_filter(split: Split, filtered: xr.Dataset) -> None:
    """Compare the rate at which the filter forgets with the step, and with the drift."""
    system = split.system(0, min(split.steps, 1000))
    covariance = system.hidden_covariance.mean(axis=0)
    noise = covariance[:, 0] if covariance.shape[1] == 1 else covariance.diagonal()
    spreads = filtered["filter_std"].values
    every = len(spreads) // _MAX_SPREAD_TIMES + 1
    variance = np.median(spreads[min(1, len(spreads) - 1) :: every], axis=0) ** 2
    forgetting = noise / np.maximum(variance, 1e-300)
    product = np.median(np.diff(split.time)) * forgetting.max()
    if product > COARSE_GAIN and filtered.sizes["time"] > 10:
        _warn_of_coarse_step(split, product, "the filter's memory")
    points = split.probes(9)
    rate = np.median(fastest_rates(split.model, split.time[points], split.path(points)))
    if (quiet := forgetting < MIN_FORGETTING * rate).any():
        warn(
            f"The hidden {listing(np.array(split.hidden_names)[quiet])} has next to no noise, "
            f"which the paper's methods need in order to forget their errors. {USE_THE_DEFAULT}"
        )


def _check_columns(split: Split) -> None:
    present = count_finite(split.problem.columns(split.observed_names))
    used = split.values_used()
    if (poor := np.flatnonzero(used < present / 2)).size:
        names = split.observed_names
        found = listing(f"{used[j]} of {present[j]} values of {names[j]}" for j in poor)
        warn(
            f"The paper's methods need values in successive rows, and so use only {found}. "
            + USE_THE_DEFAULT
        )


def _check_noise(split: Split) -> None:
    """Compare the roughness of the observations with the model's noise."""
    model = split.model
    rows = split.rows[: max(_NOISE_VALUES // len(model.variables), 1000)]
    time = split.time[rows]
    path = split.path(rows)
    steps = np.diff(time)[:, None]
    values = split.problem.columns(split.observed_names, slice(len(rows)))
    drift = model.drift.along(time, path, model.values)[:-1, split.observed]
    variance = (model.noise_along(time[:-1], path[:-1]) ** 2).sum(axis=2)[:, split.observed] / steps
    with np.errstate(all="ignore"):
        unexplained = np.diff(values, axis=0) / steps - drift
        # Differencing successive rates removes what the hidden variables add, which is smooth.
        jumps = np.diff(unexplained, axis=0)
        squares = np.ma.masked_invalid(jumps**2 / (variance[1:] + variance[:-1]))
        standardised = unexplained / np.sqrt(variance)
    if len(squares) < 30:
        return
    innovations = np.pad(standardised, ((1, 0), (0, 0)), constant_values=np.nan)
    misfits = np.pad(unexplained * steps, ((1, 0), (0, 0)))
    factors = np.sqrt(squares.mean(axis=0).filled(1.0))
    mismatched = {}
    for j, (name, factor) in enumerate(zip(split.observed_names, factors, strict=True)):
        if squares[:, j].count() < 30 or 1 / residuals.MISMATCH <= factor <= residuals.MISMATCH:
            continue
        column = innovations[:, j], misfits[:, j]
        if not (factor > 1 and residuals.explain(split.problem, name, *column)):
            mismatched[name] = factor
    if mismatched:
        warn(residuals.size_advice(split.problem, mismatched))


def _warn_of_coarse_step(split: Split, product: float, scale: str) -> None:
    substeps = math.ceil(min(product, 1e6) / 0.2) * int(np.diff(split.rows).min())
    warn(
        f"The time step is too coarse for the paper's methods: it is {product:.2g} times {scale}. "
        f"{USE_THE_DEFAULT} Or interpolate the observations, with {option('substeps', substeps)}."
    )
