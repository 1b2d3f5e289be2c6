"""Counts of time that start again, such as the hour of the day or the day of the year."""

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.base.options import option
from enkbs.io.tables.columns import Table
from enkbs.io.times.units import SECONDS

# The lengths that each cycle can have. A name begins with the unit that it counts, and a shorter
# cycle comes before a longer one of the same unit.
CYCLES = {
    "second_of_minute": (60,),
    "minute_of_hour": (60,),
    "hour_of_day": (24,),
    "day_of_month": (28, 29, 30, 31),
    "day_of_year": (365, 366),
    "week_of_year": (52, 53),
    "month_of_year": (12,),
}
_ROUNDING = 1e-6


def unit_of_cycle(cycle: str) -> str:
    return cycle.partition("_")[0]


def unwrap_cycles(
    table: Table, column: int, values: Floats, unit_seconds: float, time_in: str | None
) -> Floats:
    """Add the length of a cycle from each row at which the count starts again.

    Rows may also be shuffled, or hold one run after another. So unless `time_in` names the cycle,
    this is done only where the step into each new cycle is like the other steps.
    """
    cycle = time_in or _smallest_cycle(values, unit_seconds)
    if cycle not in CYCLES:
        return values
    steps = np.diff(values)
    newest_first = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
    order = slice(None, None, -1 if newest_first else 1)
    rows = np.arange(len(values))[order]
    steps = np.diff(values[rows])
    wraps = np.flatnonzero(steps < 0)
    if not wraps.size:
        return values

    lengths = np.array(CYCLES[cycle])
    forward = steps[steps > 0]
    wrapped_steps = steps[wraps, None] + lengths  # (wrap, length)
    is_usual = (wrapped_steps >= forward.min() - _ROUNDING) & (
        wrapped_steps <= forward.max() + _ROUNDING
    )
    is_determined = is_usual.sum(axis=1) == 1
    if time_in:
        is_possible = wrapped_steps > 0
        unknown = ~is_determined & ((cycle == "day_of_month") | ~is_possible.any(axis=1))
        if unknown.any():
            problem = "starts a new count after a cycle of unknown length. Add a column of dates."
            raise table.error(int(rows[wraps[unknown.argmax()] + 1]), column, problem)
        is_usual = np.where(is_determined[:, None], is_usual, is_possible)
    elif (steps[wraps] > -lengths[0] / 2).any():
        return values  # the rows are in no order
    else:
        cycles = np.split(values[rows], wraps + 1)
        repeats = np.intersect1d(cycles[0], cycles[1]).size > 0
        if repeats and (not is_usual.any() or _has_labels(table, column, rows, wraps)):
            return values  # they are runs or sites, which the check of replicates deals with
        is_one_series = np.ptp(forward) < _ROUNDING and cycles[0][0] != cycles[1][0]
        if not is_determined.all() or (repeats and not is_one_series):
            unit, _, period = cycle.split("_")
            problem = (
                f"goes back in time, and the rows are sorted. If the count of {unit}s starts again "
                f"with each {period}, give {option('time_in', cycle)}. If it does not, give "
                f"{option('time_in', unit)}."
            )
            table.warn(int(rows[wraps[0] + 1]), column, problem)
            return values
    added = np.zeros(len(values))
    added[wraps + 1] = lengths[is_usual.argmax(axis=1)]
    return values + np.cumsum(added)[order]


def _smallest_cycle(values: Floats, unit_seconds: float) -> str | None:
    """Return the shortest cycle of this unit that holds all the values."""
    for cycle, lengths in CYCLES.items():
        in_range = values.min() >= 0 and values.max() < lengths[-1] + 1
        if SECONDS[unit_of_cycle(cycle)] == unit_seconds and in_range:
            return cycle
    return None


def _has_labels(table: Table, column: int, rows: Integers, wraps: Integers) -> bool:
    """Say whether other columns change only where the count starts again, as a site's name does."""
    labelled = np.zeros(len(wraps), bool)
    for other, cells in enumerate(table.columns):
        texts = np.asarray(cells).astype(str)[rows]
        changes = np.flatnonzero(texts[1:] != texts[:-1])
        if other != column and np.isin(changes, wraps).all():
            labelled |= np.isin(wraps, changes)
    return bool(labelled.all())
