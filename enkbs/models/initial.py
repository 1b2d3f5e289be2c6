"""Where a model starts: by variable a mean and a spread, which may use parameters and inputs."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from enkbs.errors import InputError, listing
from enkbs.models.evaluation import number, value_of
from enkbs.models.expressions import Expression, parse
from enkbs.models.names import Names, require_known

Initial: TypeAlias = Mapping[str, Any] | ArrayLike | tuple[ArrayLike, ArrayLike]
Key: TypeAlias = tuple[str, str]  # a variable, and `mean` or `std`


def read_initial(initial: Mapping[str, Any], names: Names) -> dict[Key, float | Expression]:
    variables = dict.fromkeys(names.variables)
    require_known(initial, variables, "variable to give an initial value to, called")
    scope = {name: one for name, one in names.scope.items() if name not in variables}
    found = {}
    for name, start in initial.items():
        parts = start if isinstance(start, Mapping) else {"mean": start, "std": 0.0}
        require_known(parts, ("mean", "std"), f"part of {name}'s initial value called")
        for part, value in parts.items():
            found[name, part] = _read(value, scope, f"The initial {part} of {name}")
    return found


def _read(value: Any, scope: Mapping[str, Expression | None], what: str) -> float | Expression:
    if not isinstance(value, str) or value.strip().casefold() in ("nan", "inf", "-inf"):
        return number(value, what)
    expression = parse(value, scope, what)
    if unknown := [name for name in expression.names if name not in scope]:
        raise InputError(f"{what} cannot depend on {listing(sorted(unknown))}.")
    return expression if expression.names else number(value_of(expression, {}), what)


def resolve(key: Key, entry: float | Expression, parameters: Mapping[str, float]) -> float:
    value = float(value_of(entry, parameters)) if isinstance(entry, Expression) else entry
    name, part = key
    if not math.isfinite(value):
        raise InputError(f"The initial {part} of {name} must be a finite number, not {value}.")
    if part == "std" and value < 0:
        raise InputError(f"The initial std of {name} must not be negative.")
    return value
