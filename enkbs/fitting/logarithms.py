"""Unknowns that are the logarithm of a rate or a spread, as b is in exp(b)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.models.evaluation import operate
from enkbs.models.expressions import Expression
from enkbs.models.model import Model


def tenfold_steps(model: Model, names: Sequence[str]) -> Floats:
    """Return the change of each parameter that multiplies such a quantity by 10, or infinity."""
    steps = dict.fromkeys(names, math.inf)
    for expression in _expressions(model):
        if any(getattr(item, "name", "") in ("exp", "^") for item in expression.program):
            for name in expression.names & steps.keys():
                for slope in _exponents(expression, name):
                    steps[name] = min(steps[name], math.log(10) / slope)
    return np.array([steps[name] for name in names])


def _expressions(model: Model) -> list[Expression]:
    every = dict.fromkeys([*model.expressions, *model.initial_formulas.values()])
    return [one for one in every if one.is_text]


def _exponents(expression: Expression, name: str) -> list[float]:
    """Return the slopes of the exponents that are linear in this name, whatever the others are."""
    generator = np.random.default_rng(0)
    given = {other: generator.uniform(0.5, 1.5, 2).repeat(2) for other in sorted(expression.leaves)}
    given[name] += [0, 1, 0, 1]
    slopes = []

    def noting(operation: Any, *arguments: Any) -> Any:
        result = operate(operation, *arguments)
        if operation == "exp" or (operation == "^" and isinstance(arguments[0], float)):
            first, second = np.abs(np.diff(np.log(np.broadcast_to(result, 4)))[::2])
            if first > 0 and math.isclose(first, second, rel_tol=1e-9):
                slopes.append(first)
        return result

    with np.errstate(all="ignore"):
        expression.fold(lambda item: given[item] if isinstance(item, str) else item, noting)
    return slopes
