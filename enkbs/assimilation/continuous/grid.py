"""The time steps of the paper's methods, with missing values held and substeps interpolated."""

from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats, Integers, hold_last
from enkbs.errors import InputError

GAP = 10  # an interval of more than this many median steps is a gap
MAX_STEPS = 10**8


class Grid(NamedTuple):
    """An observed path with a value at every point."""

    time: Floats
    values: Floats  # (point, observed)
    present: Flags | None  # False where an earlier value is held; None if that is never so
    rows: Integers  # the points that are the record's times


def lay_grid(time: Floats, values: Floats, substeps: int) -> Grid:
    present = np.isfinite(values)
    if not present.all():
        values = hold_last(values, present)
    counts, gap = _step_counts(time, substeps)
    rows = np.concatenate([[0], np.cumsum(counts)])
    if rows[-1] > len(counts):
        before = np.repeat(np.arange(len(counts)), counts)
        share = (np.arange(len(before)) - rows[before]) / counts[before]
        bridged = present[1:] & ~gap[:, None]
        known = present[before] & (bridged[before] | (share == 0)[:, None])
        slope = known * np.diff(values, axis=0)[before]
        values = np.vstack([values[before] + share[:, None] * slope, values[-1:]])
        time = np.append(time[before] + share * np.diff(time)[before], time[-1])
        present = np.vstack([known, present[-1:]])
    return Grid(time, values, None if present.all() else present, rows)


def _step_counts(time: Floats, substeps: int) -> tuple[Integers, Flags]:
    """Return how many steps cross each interval, and which intervals are gaps.

    One Euler step over a long interval would be unstable, so a gap is crossed in steps of the
    usual length, exactly as if its rows were there and empty.
    """
    lengths = np.diff(time)
    relative = lengths / np.median(lengths)
    gap = relative > GAP + 1e-6
    counts = np.where(gap, np.round(relative), 1.0) * substeps
    if counts.sum() > max(MAX_STEPS, len(counts)):
        raise InputError(
            f"The run would take {counts.sum():.3g} steps; the limit is {MAX_STEPS:.0e}. Use fewer "
            f"substeps, or split the record at its longest interval, after t = "
            f"{time[lengths.argmax()]:g}."
        )
    return counts.astype(int), gap
