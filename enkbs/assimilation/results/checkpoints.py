"""A smoother needs the filter at every step, which is too much to store.

So a run is cut into segments. The filter leaves a checkpoint at the start of each, and the smoother
replays one segment at a time. What fits of the tape is kept instead.
"""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from enkbs.base.arrays import Floats, chunks
from enkbs.errors import InputError

MOST_BYTES = 1 << 28
T = TypeVar("T", bound=tuple[Floats, ...])


def segments(steps: int, length: int) -> list[tuple[int, int]]:
    """Return the first and the last point of each segment. A record of one time has one."""
    return [(start, min(start + length, steps)) for start in range(0, max(steps, 1), length)]


def points_that_fit(tape: Iterable[Floats]) -> int:
    """Return for how many points a tape may be kept, given one for a single point."""
    return MOST_BYTES // max(sum(part.nbytes for part in tape), 1)


def from_point(tape: T, point: int) -> T:
    return type(tape)(*(part[point:] for part in tape))


def require_same_members(replayed: Floats, saved: Floats) -> None:
    """Loosely, since the filter may have run on a processor that rounds differently."""
    for rows in chunks(saved):
        error = np.abs(replayed[rows] - saved[rows]).max(axis=1)
        if (error > 1e-2 * saved[rows].std(axis=1) + 1e-9 * abs(saved[rows, 0])).any():
            raise InputError(
                "Replaying the filter gave other members. The smoother needs the same model "
                "and observations as the filter, and a drift that draws no random numbers."
            )
