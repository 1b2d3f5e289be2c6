"""A smoother needs the filter at every step, which is too much to store.

So a run is cut into segments. The filter leaves a checkpoint at the start of each, and the smoother
replays one segment at a time. A short run keeps its tape instead.
"""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError

MOST_BYTES = 1 << 28
SMALL_BYTES = 1 << 25
T = TypeVar("T", bound=tuple[Floats, ...])


def segments(steps: int, length: int) -> list[tuple[int, int]]:
    """The first and the last point of each."""
    return [(start, min(start + length, steps)) for start in range(0, steps, length)]


def fits_whole(tape: Iterable[Floats], points: int) -> bool:
    """Whether a tape like this one, of a single point, is small enough to keep for all."""
    return _bytes(tape, points) <= MOST_BYTES


def share_kept(tape: Iterable[Floats], points: int) -> float:
    """How much to keep, where a part can be: all of a small tape, and slowly less of a larger one.

    The cost of a step then rises gradually with the size, and not in one jump.
    """
    size = _bytes(tape, points)
    return min(1.0, (SMALL_BYTES / size) ** 0.25, MOST_BYTES / size)


def _bytes(tape: Iterable[Floats], points: int) -> int:
    return points * sum(part.nbytes for part in tape)


def from_point(tape: T, point: int) -> T:
    return type(tape)(*(part[point:] for part in tape))


def require_same_members(replayed: Floats, saved: Floats) -> None:
    """Loosely, since the filter may have run on a processor that rounds differently."""
    error = np.abs(replayed - saved).max(axis=1)
    if (error > 1e-2 * saved.std(axis=1) + 1e-9 * abs(saved[:, 0])).any():
        raise InputError(
            "Replaying the filter gave other members. The smoother needs the same model "
            "and observations as the filter, and a drift that draws no random numbers."
        )
