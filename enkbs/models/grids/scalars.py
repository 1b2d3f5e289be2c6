"""Scalars: variables beside the fields that have one value, such as a bias or a parameter.

A scalar is stored as a field that is the same at every point. Its start and its noise have an
infinite correlation length, and its equation reads nothing that varies in space.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError, listing
from enkbs.models.expressions import Expression
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.structure import UNIFORM, Structure, Structures
from enkbs.models.names import require_known


def scalar_structures(given: Any, variables: tuple[str, ...], grid: Grid | None) -> Structures:
    """Return the structures that mark these variables as scalars."""
    names = [given] if isinstance(given, str) else list(given or ())
    if not names:
        return {}
    if grid is None:
        raise InputError("`scalars` needs a `grid`. Without one, every variable has one value.")
    require_known(names, variables, "variable to make a scalar, called")
    if set(names) == set(variables):
        raise InputError("Every variable is a scalar, so leave out `scalars` and the `grid`.")
    return dict.fromkeys(names, Structure((UNIFORM,) * len(grid.names)))


def with_scalars(structures: Structures, of_scalars: Structures, of: str) -> Structures:
    for name in of_scalars:
        if name in structures:
            raise InputError(f"{name} is a scalar, so its {of} has no `length` or `samples`.")
    return {**structures, **of_scalars}


def require_uniform_terms(
    expressions: Mapping[str, Expression], scalars: Collection[str], varying: set[str], what: str
) -> None:
    """`varying` holds the names of the fields, the maps and the axes."""
    for name in scalars:
        if name in expressions and (read := expressions[name].names & varying):
            raise InputError(
                f"{name} is a scalar, so its {what} cannot depend on {listing(sorted(read))}, "
                "which varies over the grid."
            )


def require_uniform(name: str, values: Floats, rule: str = "it must start with") -> None:
    """The first dimension of the `values` is the points."""
    if np.ptp(values, axis=0).max() > 1e-9 * np.abs(values).max():
        raise InputError(f"{name} is a scalar, so {rule} one value at all points.")
