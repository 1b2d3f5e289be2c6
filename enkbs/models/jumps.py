"""Where a drift jumps: at a comparison, or at sign, floor or ceil."""

from collections.abc import Iterable, Mapping

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import COMPARISONS, Expression, Operation

_JUMPING = {*COMPARISONS, "sign", "floor", "ceil"}
_SEARCHED = 1 << 16  # evenly spaced times, besides the record's
_HALVINGS = 48


def jumping_parts(expressions: Iterable[Expression]) -> list[Expression]:
    """Each is constant between its jumps."""
    found = set()
    for expression in expressions:
        firsts: list[int] = []  # where each value on the stack began
        for at, item in enumerate(expression.program):
            if not isinstance(item, Operation):
                firsts.append(at)
                continue
            del firsts[len(firsts) - item.arity + 1 :]
            if item.name in _JUMPING:
                found.add(Expression("", expression.program[firsts[-1] : at + 1]))
    return list(found)


def jump_times(
    parts: Iterable[Expression], parameters: Mapping[str, float], time: Floats
) -> Floats:
    """When those parts jump that depend on t alone, in order and followed by infinity."""
    found = [np.array([np.inf])]
    for part in parts:
        if part.names - parameters.keys() != {"t"}:
            continue
        grid = np.union1d(time, np.linspace(time[0], time[-1], _SEARCHED))
        values = value_of(part, {**parameters, "t": grid})
        cells = np.flatnonzero(np.abs(np.diff(values)) > 0)
        before, after = grid[cells], grid[cells + 1]
        for _ in range(_HALVINGS):
            middle = (before + after) / 2
            same = value_of(part, {**parameters, "t": middle}) == values[cells]
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        found.append(after)
    return np.sort(np.concatenate(found))
