"""Further variables that hold the recent past of an expression, so that it can be delayed.

A model that takes steps holds each earlier value, which is exact. A model in continuous time holds
the Legendre coefficients m of the past over the last `lag` (Voelker, Kajić and Eliasmith, 2019):

    dm_i/dt = (2i + 1)/lag × [(−1)^i source + Σ_j a_ij m_j],    delay(source, lag) = Σ_i m_i

Here a_ij is −1 if i < j, and (−1)^(i−j+1) otherwise.

Before the start, the source is taken to have been at its starting value, give or take a random walk
back in time that reaches the initial spread at the far end. An exact start thus has a flat past.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from enkbs.models.delays import Delay
from enkbs.models.expressions import Expression, Operation, Program

_PLUS, _MINUS, _TIMES, _OVER = (Operation(name, 2) for name in "+-*/")


class Cell(NamedTuple):
    """It is one variable of a memory."""

    equation: Expression
    starts_at_source: bool  # if not, it starts around 0
    spread: float  # at the start, as a share of the source's own


class Memory(NamedTuple):
    cells: dict[str, Cell]  # by a name that no variable of a user's can have
    delayed: Program


@lru_cache(maxsize=256)
def legendre_memory(delay: Delay, order: int) -> Memory:
    names = [f"the coefficient {i} of {delay.name}" for i in range(order)]
    cells = {}
    for i, name in enumerate(names):
        # The factor (−1)^i stands outside the bracket.
        program = list(delay.source.program)
        for j, other in enumerate(names):
            program += [other, _PLUS if min(i, j) % 2 else _MINUS]
        program += [(-1.0) ** i * (2 * i + 1), *delay.lag.program, _OVER, _TIMES]
        variance = (2 * i + 1) / (2 * (2 * i - 1) * (2 * i + 3)) if i else 1 / 3  # of the walk
        cells[name] = Cell(Expression(delay.name, tuple(program)), i == 0, math.sqrt(variance))
    return Memory(cells, [names[0], *(item for name in names[1:] for item in (name, _PLUS))])


def stepped_memory(delay: Delay, steps: int) -> Memory:
    """Two delays of one source share the cells that they have in common."""
    earlier = f", from {delay.before.text}" if delay.before else ""
    cells, newer = {}, delay.source
    for back in range(1, steps + 1):
        name = f"{delay.source.text} at {back} step(s) before{earlier}"
        cells[name] = Cell(newer, True, 1.0)
        newer = Expression(name, (name,))
    return Memory(cells, newer.program)
