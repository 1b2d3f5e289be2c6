"""Where a model starts: by variable a mean and a spread, which may use parameters and inputs."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from enkbs.errors import InputError, listing
from enkbs.models.evaluation import number, value_of
from enkbs.models.expressions import Expression, parse
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.maps import Map, is_map, read_map
from enkbs.models.grids.structure import KEYS
from enkbs.models.grids.volumes import MARK
from enkbs.models.names import Names, require_known

Initial: TypeAlias = Mapping[str, Any] | ArrayLike | tuple[ArrayLike, ArrayLike]
Key: TypeAlias = tuple[str, str]  # a variable, and `mean` or `std`
Entry: TypeAlias = float | Expression | Map


def read_initial(initial: Mapping[str, Any], names: Names, grid: Grid | None) -> dict[Key, Entry]:
    variables = dict.fromkeys(names.variables)
    require_known(initial, variables, "variable to give an initial value to, called")
    scope = {name: one for name, one in names.scope.items() if name not in variables}
    found: dict[Key, Entry] = {}
    for name, start in initial.items():
        parts = start if isinstance(start, Mapping) else {"mean": start, "std": 0.0}
        known = ("mean", "std", *KEYS) if grid else ("mean", "std")
        require_known(parts, known, f"part of {name}'s initial value called")
        for part, value in parts.items():
            what = f"The initial {part} of {name}"
            is_field = grid and is_map(value)
            found[name, part] = (
                read_map(value, name, grid, what) if is_field else _read(value, scope, what)
            )
    return found


def _read(value: Any, scope: Mapping[str, Any], what: str) -> float | Expression:
    if not isinstance(value, str) or value.strip().casefold() in ("nan", "inf", "-inf"):
        return number(value, what)
    expression = parse(value, scope, what)
    if expression.has_delay:
        raise InputError(f"{what} cannot have a delay in it.")
    if unknown := [name for name in expression.names if name not in scope and name[0] != MARK]:
        raise InputError(f"{what} cannot depend on {listing(sorted(unknown))}.")
    return expression if expression.names else number(value_of(expression, {}), what)


def resolve(key: Key, entry: Entry, given: Mapping[str, Any]) -> Any:
    """A number, or on a grid an array by point."""
    value: Any = entry.values[0] if isinstance(entry, Map) else entry
    value = value_of(value, given) if isinstance(value, Expression) else value
    name, part = key
    if not np.isfinite(value).all():
        wrong = np.extract(~np.isfinite(value), value)[0]
        raise InputError(f"The initial {part} of {name} must be a finite number, not {wrong}.")
    if part == "std" and np.min(value) < 0:
        raise InputError(f"The initial std of {name} must not be negative.")
    return value
