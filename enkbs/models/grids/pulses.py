"""The points of a grid at which forcing that depends on both time and position must be examined."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import Expression, Operation
from enkbs.models.forcing_parts import (
    JUMPING,
    LIGHT_TAILED,
    largest_parts,
    operations,
    subexpression,
)
from enkbs.models.model import Model

Points: TypeAlias = dict[str, Floats]  # by axis, the coordinate of each point

_DECAYING = LIGHT_TAILED | {"^"}  # a power acts as exp does if its exponent varies
_FIRST_SAMPLES = 32  # evenly spaced times, from which the search for a peak starts
_PRECISION = 1 / 256  # of the time of a peak, as a share of the width that counts as narrow
_DIP = 5  # the factor by which a denominator, or the gap within a min or a max, dips at a peak
# A peak is compared with the forcing at these multiples of the narrow width from it. They are
# incommensurate, so that periodic forcing cannot hide. A min or a max has no tails by which a step
# could notice it, so it counts as narrow at a greater width.
_OFFSETS, _OFFSETS_WITHOUT_TAILS = (0.618, 1.0), (0.618, 1.0, 3.7)


class Peak(NamedTuple):
    """An operation that can make a peak, which it does where its argument is nearest to zero."""

    operation: str
    argument: Expression


class GridPulses(NamedTuple):
    """The operations in a part of the forcing that act on both time and position."""

    jumps: list[Expression]  # the outermost comparisons, signs, floors and ceilings
    peaks: list[Peak]
    enclosing: Expression  # the smallest subexpression that holds all of them


def grid_pulses(part: Expression, time_names: set[str], model: Model) -> GridPulses | None:
    """Return None if the part has no such operation, as sin(x − t) and exp(−x²)·(t > 1) do not."""
    jumps: dict[int, Expression] = {}  # by where each starts in the program
    peaks: list[Peak] = []
    first, last = len(part.program), -1
    for name, bounds in operations(part):
        argument = _deciding_argument(part, name, bounds)
        if argument and argument.names & time_names and model.spatial(argument.leaves):
            first, last = min(first, bounds[0]), bounds[-1]
            if name in JUMPING:
                jumps = {start: inner for start, inner in jumps.items() if start < bounds[0]}
                jumps[bounds[0]] = argument
            else:
                peaks.append(Peak(name, argument))
    for _, bounds in operations(part):
        if bounds[0] <= first <= last <= bounds[-1]:
            enclosing = subexpression(part, bounds[0], bounds[-1] + 1)
            return GridPulses(list(jumps.values()), peaks, enclosing)
    return None


def _deciding_argument(part: Expression, name: str, bounds: list[int]) -> Expression | None:
    """The expression that decides when this operation jumps or peaks; None if it does neither."""
    if name in JUMPING - {"==", "!="}:
        return subexpression(part, bounds[0], bounds[-1] + 1)
    if name in ("min", "max"):
        return Expression(part.text, (*part.program[bounds[0] : bounds[-1]], Operation("-", 2)))
    return subexpression(part, *bounds[-2:]) if name in {*_DECAYING, "/"} else None


def distinct_points(part: Expression, model: Model, parameters: Mapping[str, float]) -> Points:
    """One point for each distinct function of time that the part becomes on the grid.

    Two points are alike if every subexpression that is constant in time has the same value at both.
    """
    mesh = model.spatial(part.leaves)
    labels = np.zeros(model.points, np.int64)
    for constant in largest_parts(part, {*mesh, *parameters}):
        if constant.leaves & mesh.keys():
            labels = _ranks(
                labels * model.points + _ranks(value_of(constant, {**parameters, **mesh}))
            )
    chosen = np.unique(labels, return_index=True)[1]
    return {name: x[chosen] for name, x in mesh.items()}


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1].reshape(values.shape)


def point_count(points: Points) -> int:
    return len(next(iter(points.values())))


def select(points: Points, index: np.ndarray | slice) -> Points:
    return {name: coordinates[index] for name, coordinates in points.items()}


def blocks(points: Points, size: int) -> Iterator[Points]:
    for start in range(0, point_count(points), size):
        yield select(points, slice(start, start + size))


def is_narrow(
    operation: str, argument: Callable[[Floats], Floats], time: Floats, widths: Floats
) -> Flags:
    """By point, whether the operation makes a peak so narrow that a step could pass over it.

    `argument` takes a time for each point, or one for all. `widths` holds, for each interval of
    `time`, the width that counts as narrow there. The argument is examined instead of the peak,
    because it shows the way to the peak even where the peak's own tails have underflowed.
    """
    centres, least = _nearest_to_zero(argument, time[0], time[-1], _PRECISION * np.median(widths))
    width = widths[time[1:-1].searchsorted(centres)]
    narrow = np.zeros(len(centres), bool)
    for offset in _OFFSETS_WITHOUT_TAILS if operation in ("min", "max") else _OFFSETS:
        before, after = argument(centres - offset * width), argument(centres + offset * width)
        beside = np.fmin(np.abs(before), np.abs(after))
        if operation in _DECAYING:
            narrow |= beside > least + 1
        else:
            narrow |= (beside > _DIP * least) & (np.sign(before) == np.sign(after))
    return narrow


def _nearest_to_zero(
    argument: Callable[[Floats], Floats], start: float, end: float, precision: float
) -> tuple[Floats, Floats]:
    """By point, the time and the value of a minimum of |argument|, found by a pattern search."""
    centres, least = np.array([start]), np.array([np.inf])

    def improve(*trials: Floats) -> None:
        nonlocal centres, least
        for trial in trials:
            size = np.abs(argument(trial))
            centres, least = np.where(size < least, trial, centres), np.fmin(size, least)

    improve(*np.linspace([start], [end], _FIRST_SAMPLES + 1))
    spacing = (end - start) / _FIRST_SAMPLES
    while (spacing := spacing / 2) > precision:
        improve(np.maximum(centres - spacing, start), np.minimum(centres + spacing, end))
    return centres, least
