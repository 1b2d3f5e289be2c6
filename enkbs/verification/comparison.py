"""Scores by column, lead and method, and tests of their differences."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.base.arrays import Floats

MODEL = "model"
BAND = 0.95
_BINS = 10  # of the levels
_LEAST_TIMES = 8  # below which the sites, and not the times, are the units of a test
_LEAST_DEGREES = 2


def compare(cases: Mapping[str, pd.DataFrame]) -> xr.Dataset:
    """Each method has a table of the same cases, with their `error`, `crps` and `level`.

    `advantage_p` is the two-sided p-value of a difference from the model in squared error, and
    `coverage_p` is that of a coverage other than 95%.
    """
    own, methods = cases[MODEL], list(cases)
    columns, leads = own["column"].unique().tolist(), np.unique(own["lead"])
    shape = len(columns), len(leads), len(methods)
    keys = "rmse", "crps", "coverage", "advantage_p", "coverage_p"
    found = {key: np.full(shape, np.nan) for key in keys}
    counts, levels = np.zeros(shape, int), np.zeros((*shape, _BINS), int)
    arrays = [table[["error", "crps", "level"]].to_numpy().T for table in cases.values()]
    for (column, lead), rows in own.groupby(["column", "lead"]).indices.items():
        times, issued = in_one_series(own.iloc[rows])
        for m, (errors, crps, level) in enumerate(one[:, rows] for one in arrays):
            at = columns.index(column), int(leads.searchsorted(lead)), m
            held = np.abs(level - 0.5) < BAND / 2
            found["rmse"][at], found["crps"][at] = math.sqrt(np.mean(errors**2)), crps.mean()
            found["coverage"][at], counts[at] = held.mean(), len(rows)
            levels[at] = np.histogram(level, _BINS, (0, 1))[0]
            least = BAND * (1 - BAND) / len(rows)  # as if the values were independent
            found["coverage_p"][at] = p_value(held - BAND, times, issued, least)
            if m:
                found["advantage_p"][at] = p_value(
                    errors**2 - arrays[0][0, rows] ** 2, times, issued
                )
    along = "column", "lead", "method"
    data = {key: (along, one) for key, one in (found | {"count": counts}).items()}
    return xr.Dataset(
        data | {"level_histogram": ((*along, "bin"), levels)},
        {"column": columns, "lead": leads, "method": methods},
    )


def in_one_series(cases: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return when each case is due and when it was issued, with any runs put end to end."""
    times, issued = cases["time"].to_numpy(), cases["issued"].to_numpy()
    if "run" not in cases:
        return times, issued
    offsets = (2 * (times.max() - issued.min()) + 1) * pd.factorize(cases["run"])[0]
    return times + offsets, issued + offsets


def p_value(differences: Floats, times: Floats, issued: Floats, least: float = 0.0) -> float:
    """Test whether their mean is 0, allowing for correlation in time; NaN if they are too few.

    This is the test of Diebold and Mariano (1995), with the variance from the lowest cosines and
    Student's t (Lazarus, Lewis, Stock and Watson, 2018). The variance of the mean is at `least`
    this. Forecasts that overlap in time get fewer cosines.
    """
    from scipy.fft import dct
    from scipy.special import stdtr

    distinct, numbers = np.unique(times, return_inverse=True)
    mean, count = differences.mean(), len(distinct)
    if count < _LEAST_TIMES and len(differences) >= _LEAST_TIMES * count:
        degrees = len(differences) - 1
        variance = differences.var(ddof=1) * count / len(differences)
    else:
        overlap = max(float(np.median(numbers + 1 - distinct.searchsorted(issued, "right"))), 1.0)
        degrees = int(min(0.4 * count ** (2 / 3), count / (2 * overlap)))
        if degrees < _LEAST_DEGREES:
            return math.nan
        cosines = dct(np.bincount(numbers, differences - mean), norm="ortho")[1 : 1 + degrees]
        variance = np.mean(cosines**2) * count / len(differences) ** 2
    known = variance < least  # then the variance is no estimate, and the test is a normal one
    ratio = abs(mean) / math.sqrt(max(variance, least, 1e-300))
    return float(2 * stdtr(math.inf if known else degrees, -ratio))
