"""From the times of a record to the steps of a run: missing values, gaps and substeps."""

import numpy as np

from enkbs.arrays import Flags, Floats, Integers
from enkbs.errors import InputError

GAP = 10  # in usual steps
MAX_STEPS = 10**8


def hold_last(values: Floats, present: Flags) -> Floats:
    """Fill each missing value with the last one seen, so that the filter never looks ahead."""
    rows = np.where(present, np.arange(len(values))[:, None], present.argmax(axis=0))
    return np.take_along_axis(values, np.maximum.accumulate(rows, axis=0), axis=0)


def step_counts(time: Floats, substeps: int) -> tuple[Integers, Flags]:
    """How many steps cross each interval, and which intervals are gaps.

    One Euler step over a long interval would be unstable, so a gap is crossed in steps of the
    usual length, exactly as if its rows were there and empty.
    """
    if substeps < 1:
        raise InputError(f"substeps must be at least 1, not {substeps}.")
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
