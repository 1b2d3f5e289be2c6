"""Records as one table of evenly spaced rows in standard units, for a regression on their past."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats, Integers

MAX_LAG = 50  # rows
EVEN = 0.15  # a step counts as whole if it is off by less than this, as months are
_MAX_MISSING = 0.25  # the share of a row's regressors that may have been filled in


class EvenRows:
    """A gap becomes empty rows. So does the space between records, and any uneven step.

    The problems must be in standard units, with their time in steps.
    """

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.names = list(problems[0].model.variables)
        time = np.concatenate([problem.time for problem in problems])
        steps = np.concatenate([np.diff(problem.time, prepend=np.nan) for problem in problems])
        whole = np.rint(steps)
        is_even = (np.abs(steps - whole) < EVEN) & (whole >= 1) & (whole <= MAX_LAG)
        self.places = places = np.where(is_even, whole, MAX_LAG + 1).astype(int).cumsum()
        self.values = np.full((places[-1] + 1, len(self.names)), np.nan)
        self.values[places] = np.vstack([problem.columns(self.names) for problem in problems])
        self.time = np.full(len(self.values), np.nan)
        self.time[places] = time
        self.records = len(problems)
        self.record = np.zeros(len(self.values), int)
        self.record[places] = np.repeat(range(self.records), [len(one.time) for one in problems])
        self.present: Flags = np.isfinite(self.values)

    @cached_property
    def filled(self) -> Floats:
        """A missing value is predicted from its own series' past alone, which makes no new link."""
        values = np.nan_to_num(self.values)
        products = (values[1:] * values[:-1]).sum(axis=0)
        memory = products / ((values[:-1] ** 2 * self.present[1:]).sum(axis=0) + 1e-300)
        rows = np.arange(len(values))[:, None]
        last = np.maximum.accumulate(np.where(self.present, rows, 0))
        return np.asarray(np.take_along_axis(values, last, 0) * memory.clip(-1, 1) ** (rows - last))

    def rows_for(self, effect: int, order: int) -> Integers:
        """Return the rows at which the effect can be regressed on so many earlier rows."""
        missing = np.convolve(1 - self.present.mean(axis=1), np.ones(order) / order)
        rows = np.flatnonzero(self.present[1:, effect] & self.present[:-1, effect]) + 1
        return rows[missing[rows - 1] <= _MAX_MISSING]

    def lagged(self, rows: Integers, series: Integers | int, lags: Integers) -> Floats:
        """Return a column for each pair of a series and a lag."""
        return np.asarray(self.filled[rows[:, None] - lags, series])
