"""Where a model starts: by variable a mean and a spread, which may use parameters and inputs."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from enkbs.base.arrays import Floats
from enkbs.errors import InputError, listing
from enkbs.models.evaluation import number, value_of
from enkbs.models.expressions import Expression, parse
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.labelled import on_grid
from enkbs.models.names import Names, require_known

Initial: TypeAlias = Mapping[str, Any] | ArrayLike | tuple[ArrayLike, ArrayLike]
Key: TypeAlias = tuple[str, str]  # a variable, and `mean` or `std`
Entry: TypeAlias = float | Expression | Floats  # the last is a whole field


def read_initial(initial: Mapping[str, Any], names: Names, grid: Grid | None) -> dict[Key, Entry]:
    variables = dict.fromkeys(names.variables)
    require_known(initial, variables, "variable to give an initial value to, called")
    scope = {name: one for name, one in names.scope.items() if name not in variables}
    found: dict[Key, Entry] = {}
    for name, start in initial.items():
        parts = start if isinstance(start, Mapping) else {"mean": start, "std": 0.0}
        known = ("mean", "std", "length") if grid else ("mean", "std")
        require_known(parts, known, f"part of {name}'s initial value called")
        for part, value in parts.items():
            what = f"The initial {part} of {name}"
            is_array = isinstance(value, list | tuple) or np.ndim(value) > 0
            found[name, part] = (
                _field(value, grid, what) if grid and is_array else _read(value, scope, what)
            )
    return found


def _read(value: Any, scope: Mapping[str, Any], what: str) -> float | Expression:
    if not isinstance(value, str) or value.strip().casefold() in ("nan", "inf", "-inf"):
        return number(value, what)
    expression = parse(value, scope, what)
    if unknown := [name for name in expression.names if name not in scope]:
        raise InputError(f"{what} cannot depend on {listing(sorted(unknown))}.")
    return expression if expression.names else number(value_of(expression, {}), what)


def _field(value: Any, grid: Grid, what: str) -> Floats:
    """A DataArray is taken by the names of its dimensions, and by its coordinates."""
    if isinstance(value, xr.DataArray):
        value = on_grid(value, grid, what)
    try:
        if isinstance(value, xr.DataArray):
            value = value.transpose(*grid.names)
        array = np.array(value, float)
    except (KeyError, TypeError, ValueError):
        array = np.empty(0)
    if array.shape != grid.shape:
        raise InputError(
            f"{what} must have a number at each point of the grid, with the dimensions "
            f"({listing(grid.names)}) and the shape {grid.shape}."
        )
    return array


def resolve(key: Key, entry: Entry, given: Mapping[str, Any]) -> Any:
    """A number, or on a grid an array that broadcasts to it."""
    value = value_of(entry, given) if isinstance(entry, Expression) else entry
    name, part = key
    if not np.isfinite(value).all():
        wrong = np.extract(~np.isfinite(value), value)[0]
        raise InputError(f"The initial {part} of {name} must be a finite number, not {wrong}.")
    if part == "std" and np.min(value) < 0:
        raise InputError(f"The initial std of {name} must not be negative.")
    return value
