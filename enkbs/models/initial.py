"""Where a model starts: by variable a mean and a spread, which may depend on parameters."""

import math
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

from enkbs.errors import InputError
from enkbs.models.evaluation import number, value_of
from enkbs.models.expressions import Expression, parse
from enkbs.models.names import require_known

Initial: TypeAlias = Mapping[str, float | str | Mapping[str, float | str]]
Key: TypeAlias = tuple[str, str]  # a variable, and `mean` or `std`


def read_initial(
    initial: Initial, variables: Collection[str], parameters: Collection[str]
) -> dict[Key, float | Expression]:
    require_known(initial, variables, "variable to give an initial value to, called")
    found = {}
    for name, start in initial.items():
        parts = start if isinstance(start, Mapping) else {"mean": start, "std": 0.0}
        require_known(parts, ("mean", "std"), f"part of {name}'s initial value called")
        for part, value in parts.items():
            found[name, part] = _read(value, parameters, f"The initial {part} of {name}")
    return found


def _read(value: Any, parameters: Collection[str], what: str) -> float | Expression:
    if not isinstance(value, str) or value.strip().casefold() in ("nan", "inf", "-inf"):
        return number(value, what)
    expression = parse(value, parameters, what)
    if "t" in expression.names:
        raise InputError(f"{what} cannot depend on t.")
    return expression if expression.names else number(value, what)


def resolve(key: Key, entry: float | Expression, parameters: Mapping[str, float]) -> float:
    value = float(value_of(entry, parameters)) if isinstance(entry, Expression) else entry
    name, part = key
    if not math.isfinite(value):
        raise InputError(f"The initial {part} of {name} must be a finite number, not {value}.")
    if part == "std" and value < 0:
        raise InputError(f"The initial std of {name} must not be negative.")
    return value
