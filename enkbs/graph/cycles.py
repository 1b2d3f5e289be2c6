"""Seasons and trends. Series that share one would seem to drive each other."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.errors import InputError, listing

_FIXED_HARMONICS, _MAX_HARMONICS = 2, 6  # every equation has the first few; the rest are tested
_LAGS, _MAX_ROWS = 3, 3000
_FALSE_ALARM = 1e-3  # the probability for one series
_TREND = 4.2  # a t-statistic, beyond Dickey and Fuller's limit for a random walk at that level
_OBVIOUS_TREND = 0.8  # a correlation with time; the t-test misses a trend under a long memory


class Cycles(NamedTuple):
    """The seasons and the trend that the equations allow for."""

    periods: tuple[float, ...]
    trend: bool

    def terms(self, first: float, last: float, step: float) -> tuple[list[str], list[str]]:
        """Return the terms that every equation has, and those that must pass a test."""
        fixed: list[str] = []
        optional: list[str] = []
        for period in self.periods:
            if not 2 * step < period <= last - first:
                raise InputError(
                    "A season must be longer than two of the record's steps, and no longer than "
                    "the record."
                )
            for k in range(1, min(_MAX_HARMONICS, math.ceil(period / step / 2 - 1e-9) - 1) + 1):
                waves = [f"{kind}({2 * math.pi * k / period:.12g}*t)" for kind in ("sin", "cos")]
                (fixed if k <= _FIXED_HARMONICS else optional).extend(waves)
        if self.trend:
            middle = f"((t - {(first + last) / 2:.12g})/{(last - first) / 2:.12g})"
            fixed.append(middle)
            optional += [f"{middle}^2", f"{middle}^3"]
        return list(dict.fromkeys(fixed)), [
            one for one in dict.fromkeys(optional) if one not in fixed
        ]


def shared_cycles(problem: Problem, names: Sequence[str], cycles: Cycles) -> list[str]:
    """Describe any cycle or trend that two of these series share and no term allows for."""
    if len(names) < 2:
        return []
    time = problem.time[:_MAX_ROWS]
    span, step = np.ptp(time), np.median(np.diff(time))
    frequencies = np.arange(6, min(1.5 * span / step, 3 * _MAX_ROWS)) / (3 * span)
    allowed = [k / period for period in cycles.periods for k in range(1, _MAX_HARMONICS + 1)]
    angles = 2 * np.pi * np.outer(frequencies, time - time[0])
    sinusoids = np.stack([np.sin(angles), np.cos(angles)], axis=1)
    lines, trending = {}, []
    for name in names:
        values = problem.columns([name], slice(_MAX_ROWS))[:, 0]
        if (known := np.isfinite(values)).sum() < 30 or not np.ptp(values[known]):
            continue
        at, values = time[known][_LAGS:] - time[0], values[known] - values[known].mean()
        past = [values[_LAGS - lag : -lag] for lag in range(1, _LAGS + 1)]
        waves = [wave(2 * np.pi * f * at) for f in allowed for wave in (np.sin, np.cos)]
        basis = np.linalg.qr(np.column_stack([np.ones(len(at)), *past, *waves, at])).Q
        shares = basis.T @ values[_LAGS:]
        residuals = values[_LAGS:] - basis @ shares
        obvious = abs(np.corrcoef(time[known], values)[0, 1]) > _OBVIOUS_TREND
        if obvious or abs(shares[-1]) > _TREND * residuals.std():
            trending.append(name)
        own = sinusoids[..., _LAGS:] if known.all() else sinusoids[..., known][..., _LAGS:]
        lines[name] = _line_strengths(own, basis, residuals)
    found = []
    if len(trending) > 1 and not cycles.trend:
        found.append(
            f"{listing(trending)} share a trend, which can pass for links. "
            f"Give {option('trend', True)}."
        )
    return found + _shared_line(lines, frequencies, problem.model.time_unit)


def _line_strengths(waves: Floats, basis: Floats, residuals: Floats) -> Floats:
    """Return −ln p by frequency, of the F-test that a sinusoid explains some of the residuals."""
    products, shares = (waves @ residuals)[..., None], waves @ basis
    gram = waves @ waves.swapaxes(1, 2) - shares @ shares.swapaxes(1, 2)
    gram += 1e-6 * len(basis) * np.eye(2)
    explained = (products * np.linalg.solve(gram, products)).sum(axis=(1, 2)) / (
        residuals @ residuals + 1e-300
    )
    return np.asarray(
        -(len(basis) - basis.shape[1] - 2) / 2 * np.log1p(-explained.clip(max=1 - 1e-12))
    )


def _shared_line(lines: dict[str, Floats], frequencies: Floats, unit: str | None) -> list[str]:
    if len(lines) < 2 or not frequencies.size:
        return []
    limit = math.log(len(frequencies) / _FALSE_ALARM)
    second = np.sort(list(lines.values()), axis=0)[-2]
    if second[best := second.argmax()] < limit:
        return []
    names: Sequence[str] = [name for name, strengths in lines.items() if strengths[best] >= limit]
    return [
        f"{listing(names)} share a cycle of about {1 / frequencies[best]:.3g}"
        f"{f' {unit}s' if unit else ''}. If it is imposed from outside, as a season is, it can "
        f"pass for links; give its exact period to {option('season')}."
    ]
