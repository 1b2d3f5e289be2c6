"""The calls of `delay` in a model's expressions.

A model keeps them as they were written. Its own compiled drift reads a delayed value as the present
one, which serves only to examine it. Whatever runs the model first replaces each call by further
variables or inputs, as `expansion.py` does.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from enkbs.errors import InputError, listing
from enkbs.models.evaluation import spelled, value_of
from enkbs.models.expressions import DELAY, Expression, Program, operations, subexpression
from enkbs.models.names import Names

MAX_STEPS_BACK = 500  # each takes a variable


class Delay(NamedTuple):
    """This is `delay(source, lag)`, or `delay(source, lag, before)`."""

    source: Expression
    lag: Expression
    before: Expression | None = None  # the value of the source before the start

    @property
    def name(self) -> str:
        return f"delay({', '.join(part.text for part in self if part)})"

    def length(self, parameters: Mapping[str, float], in_steps: bool) -> float:
        """Return the lag, which counts steps in a model that takes steps."""
        lag = float(value_of(self.lag, parameters))
        if not 0 <= lag < math.inf:
            raise InputError(f"The lag of {self.name} is {lag:g}, but it must be 0 or more.")
        if in_steps and abs(lag - round(lag)) > 1e-9:
            raise InputError(
                f"The lag of {self.name} is {lag:g}, but it counts whole steps in this model."
            )
        return float(round(lag)) if in_steps else lag


def delays_in(expressions: Iterable[Expression]) -> list[Delay]:
    """Return each distinct call once."""
    calls = (call for one in expressions if one.has_delay for call in _calls(one))
    return list(dict.fromkeys(delay for _, _, delay in calls))


def with_delays_replaced(expression: Expression, by: Callable[[Delay], Program]) -> Expression:
    if not expression.has_delay:
        return expression
    program = list(expression.program)
    for start, stop, delay in reversed(_calls(expression)):
        program[start:stop] = by(delay)
    return Expression(expression.text, tuple(program))


@lru_cache(maxsize=1024)
def _calls(expression: Expression) -> list[tuple[int, int, Delay]]:
    """Return where each call starts and stops in the program, with its arguments."""
    found = []
    for name, bounds in operations(expression):
        if name == DELAY:
            parts = (subexpression(expression, *span) for span in pairwise(bounds))
            delay = Delay(*(Expression(spelled(part), part.program) for part in parts))
            found.append((bounds[0], bounds[-1] + 1, delay))
    return found


def require_valid_delay(
    delay: Delay,
    names: Names,
    parameters: Mapping[str, float],
    unknowns: Collection[str],
    in_steps: bool,
) -> None:
    if names.stencils:
        raise InputError("A model on a grid cannot have a delay.")
    if any(part.has_delay for part in delay if part):
        raise InputError(f"{delay.name} has a delay within a delay. Add up the two lags instead.")
    for part, what in ((delay.lag, "lag"), (delay.before, "third argument")):
        if part and (varying := part.names - parameters.keys()):
            raise InputError(
                f"The {what} of {delay.name} may read only parameters, and not "
                f"{listing(sorted(varying))}."
            )
    if events := delay.source.names.intersection(names.events):
        raise InputError(f"{listing(events)} is the column of an event, which cannot be delayed.")
    is_variable = not delay.source.names.isdisjoint(names.variables)
    if not (is_variable or delay.source.text in names.inputs):
        raise InputError(
            f"The first argument of {delay.name} must be the name of an input, or must have a "
            "variable in it."
        )
    lag, is_unknown = delay.length(parameters, in_steps), not delay.lag.names.isdisjoint(unknowns)
    if in_steps and is_unknown:
        raise InputError(
            f"The lag of {delay.name} counts whole steps, so it cannot be unknown. Fit the model "
            "with each lag in turn, and compare the log-likelihoods."
        )
    if in_steps and is_variable and lag > MAX_STEPS_BACK:
        raise InputError(f"{delay.name} looks back more than the limit of {MAX_STEPS_BACK} steps.")
    if is_unknown and is_variable and lag == 0:
        raise InputError(f"The lag of {delay.name} is unknown, so its guess must be more than 0.")
