"""What the misfit between a model and its record looks like, and so what would mend it."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats
from enkbs.base.options import option
from enkbs.base.settings import Settings
from enkbs.errors import listing, warn

MISMATCH = 1.5  # a factor on the size of the innovations, either way
_TOO_LARGE = 1.3  # the same for large innovations alone, since narrow spreads mislead more
_NOTICEABLE = 1.15  # the same for a summary, which does not warn
FALSE_ALARM = 1e-4  # for one column of a model that is right
_JITTER = -0.15  # the correlation of successive increments; measurement error alone gives −0.5
_PERIODS = {"2*pi": 2 * math.pi, "360": 360.0, "pi": math.pi, "180": 180.0, "24": 24.0, "1": 1.0}


def check_innovations(
    problem: Problem, settings: Settings, innovations: Floats, residuals: Floats, runs: int = 1
) -> None:
    """Warn unless the innovations, (effect, time), look like independent standard normals.

    `residuals` are the same in the record's units. The chance of a false alarm is shared among all
    the `runs` that are checked.
    """
    mismatched = {}
    for name, z, e in zip(problem.roles.effects, innovations, residuals, strict=True):
        present = z[_known(z)]
        count = len(present)
        factor = math.sqrt(_sum_of_products(present, present) / count) if count > 1 else 1.0
        least = _TOO_LARGE if factor > 1 else MISMATCH
        unlikely = beyond_chance(factor, count, least, FALSE_ALARM / runs)
        if not (factor > 1 and explain(problem, name, z, e)) and unlikely:
            mismatched[name] = factor
    if not mismatched:
        return
    advice = size_advice(problem, mismatched)
    if settings.method == "enkbs" and problem.model.is_silent and max(mismatched.values()) > 1:
        inflated = settings.inflation > 1 or settings.inflation_rate > 0
        remedy = "more members" if inflated else f"more members, or {option('inflation', 1.04)}"
        advice += f" A chaotic model without noise may also need {remedy}."
    warn(f"In the run {problem.run}: {advice}" if runs > 1 and problem.run else advice)


def explain(problem: Problem, name: str, innovations: Floats, residuals: Floats) -> bool:
    """Warn if a column's innovations, by time, are too large for a reason that shows. Say if so."""
    known = _known(innovations)
    z = innovations[known]
    e = residuals[known]
    declared = name in problem.model.measurements
    if period := _wrapping(problem, name, innovations, z):
        entry = f"{'..., ' if declared else ''}wrap: {period}"
        warn(
            f"{name} jumps back by a whole turn, as an angle does that wraps. If it is one, "
            f"declare the wrapping with `measurements: {{{name}: {{{entry}}}}}`."
        )
    elif problem.exact_variable(name) and (size := _measurement_error(z, e)):
        warn(
            f"The increments of {name} look like measurement error, but it is taken as exact. "
            f"Declare that with `measurements: {{{name}: {{error: {size:.2g}}}}}`."
        )
    else:
        return False
    return True


def _known(values: Floats) -> Flags | slice:
    """Return an index of the finite values, which copies nothing if all are finite."""
    known = np.isfinite(values)
    first = int(known.argmax())
    return slice(first, None) if known[first:].all() else known


def _sum_of_products(a: Floats, b: Floats) -> float:
    """BLAS is avoided, since it would wake its threads."""
    return float(np.einsum("k,k", a, b))


def misfit(innovations: Floats, names: Sequence[str]) -> str:
    """Say how innovations, (time, column), differ from independent standard normals, if they do."""
    columns = [z[np.isfinite(z)] for z in innovations.T]
    every = np.concatenate(columns)
    for name, z in [("the record", every), *zip(names, columns, strict=True)]:
        size = math.sqrt(_sum_of_products(z, z) / len(z)) if len(z) else 1.0
        if beyond_chance(size, len(z), _NOTICEABLE, FALSE_ALARM if z is not every else 1e-3):
            return f"the spreads do not fit {name} (RMS {size:.2f}, ideally 1)"
    for name, z in zip(names, columns, strict=True):
        for what, series in (
            ("successive innovations", z),
            ("the sizes of successive innovations", np.abs(z)),
        ):
            if len(z) > 20 and (anomalies := series - series.mean()).any():
                squares = _sum_of_products(anomalies, anomalies)
                correlation = _sum_of_products(anomalies[1:], anomalies[:-1]) / squares
                if abs(correlation) > max(_NOTICEABLE - 1, 4.5 / math.sqrt(len(z))):
                    return (
                        f"{what} in {name} are correlated ({correlation:.2f}): something is missed"
                    )
    return ""


def correlated_residuals(fit: xr.Dataset) -> str:
    """Return a sentence if the residuals of a fit are correlated in time, and otherwise none."""
    correlation = float(fit["residual_correlation"])
    if not abs(correlation) > max(0.2, 3 / math.sqrt(float(fit["residual_pairs"]) + 1e-9)):
        return ""
    return (
        f"Successive residuals are correlated ({correlation:.2f}): the model misses something, "
        "and the error bars are likely too narrow."
    )


def beyond_chance(
    factor: float, count: int, least: float = MISMATCH, chance: float = FALSE_ALARM
) -> bool:
    """Return whether this RMS of so many standard normals is both far from 1 and no accident."""
    if 1 / least <= factor <= least:
        return False
    from scipy.special import chdtr

    below = chdtr(count, count * factor**2)
    return bool(min(below, 1 - below) < chance)


def _measurement_error(z: Floats, e: Floats) -> float | None:
    """An error enters two successive increments with opposite signs, as no noise does."""
    squares = _sum_of_products(z, z)
    correlation = _sum_of_products(z[1:], z[:-1]) / squares * len(z) / (len(z) - 1)
    if correlation > _JITTER:
        return None
    # The scatter of the products allows for heavy tails.
    chance = np.sqrt(np.sum((z[1:] * z[:-1]) ** 2)) / squares
    if correlation > -4 * chance:
        return None
    return math.sqrt(max(-float(np.mean(e[1:] * e[:-1])), 0.0)) or None


def _wrapping(problem: Problem, name: str, innovations: Floats, z: Floats) -> str | None:
    """Return the period, if the column fills one and its worst innovation is a jump across it."""
    one = problem.measurements[name]
    if one.wrap or one.family.counts or one.total or max(z.max(), -z.min()) < 6:
        return None
    values = problem.readings([name])[:, 0]
    worst = np.flatnonzero(np.isfinite(innovations))[np.abs(z).argmax()]
    present = np.flatnonzero(np.isfinite(values))
    extent = np.ptp(values[present])
    jumps = np.abs(np.diff(values[present]))
    across = jumps > 0.7 * extent
    if across.all() or not across[present[1:] == worst].any():
        return None
    if np.mean(jumps[~across] > 0.3 * extent) > 0.05:
        return None
    return next((text for text, period in _PERIODS.items() if 0.75 < extent / period < 1.1), None)


def size_advice(problem: Problem, factors: dict[str, float]) -> str:
    """Advise on innovations that are too large or too small by these factors."""
    found = listing(f"{name} (×{factor:.2g})" for name, factor in factors.items())
    if factors.keys().isdisjoint(problem.model.measurements):
        message = (
            f"The observed increments contradict the model's noise for {found}. Check the unit "
            "of time and the equations, and else multiply the noise amplitude by that factor."
        )
        if min(factors.values()) < 1:
            message += " Averaged or interpolated data lower the factor; thin such data."
    else:
        message = (
            f"The record contradicts the model's spread for {found}, so the error bars are off. "
            "Check the equations, the unit of time, the noise and the measurements' errors."
        )
    return message
