"""How a field's noise, or its start, is correlated in space."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError, listing, warn
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import Expression, Operation, parse
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.maps import Map, is_map, read_map
from enkbs.models.grids.samples import Samples, read_samples
from enkbs.models.names import Names, require_known

# Each gives the correlation at a distance that is measured in lengths.
SHAPES: dict[str, Callable[[Floats], Floats]] = {
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "exponential": lambda r: np.exp(-r),
}
KEYS = "length", "shape", "samples"
UNIFORM = Expression("inf", (np.inf,))  # the length of a scalar, which no user can write


class Structure(NamedTuple):
    """The default is that the points are independent."""

    lengths: tuple[Expression, ...] = ()  # one for each coordinate
    shape: str = "gaussian"
    samples: Samples | None = None


Structures: TypeAlias = Mapping[str, Structure]  # by variable


def spread_name(variable: str, of: str) -> str:
    """A `std` that comes from a file is a map with this name, which no user's name can be."""
    return f"the spread of {variable}'s {of}"


def with_spread(factor: Expression, variable: str, of: str) -> Expression:
    return Expression(factor.text, (*factor.program, spread_name(variable, of), Operation("*", 2)))


def split_structures(
    entries: Mapping[str, Any], names: Names, grid: Grid | None, fields: tuple[str, ...], of: str
) -> tuple[dict[str, Any], dict[str, Structure], dict[str, Map]]:
    """Return by variable the rest of its entry and its structure, and any maps of spreads.

    Where a variable has such a map, the `std` that is left in its entry is a factor on that map.
    """
    rest = _by_variable(entries, names, fields)
    structures, maps = {}, {}
    sampled = {v: e["samples"] for v, e in rest.items() if isinstance(e, dict) and "samples" in e}
    if sampled and grid is None:
        raise InputError(f"The samples of the {of} need a `grid`.")
    samples = read_samples(sampled, grid, of) if grid else {}
    for name, entry in rest.items():
        what = f"{name}'s {of}"
        if grid and of == "noise" and is_map(entry):
            entry = rest[name] = {"std": entry}
        if not isinstance(entry, dict):
            continue
        if name in samples:
            if "length" in entry or "shape" in entry or is_map(entry.get("std")):
                raise InputError(
                    f"The samples give the correlation of {what} and its size at each point, so "
                    "it can have no `length` or `shape`, and its `std` can only be a factor."
                )
            structures[name] = Structure(samples=samples[name])
            maps[spread_name(name, of)] = Map(samples[name].spread[None])
            entry.setdefault("std", 1)
        elif "length" in entry or "shape" in entry:
            structures[name] = read_structure(entry, names, what)
        if grid and of == "noise" and is_map(entry.get("std")):
            maps[spread_name(name, of)] = read_map(entry["std"], name, grid, f"The std of {what}")
            if maps[spread_name(name, of)].values.min() < 0:
                raise InputError(
                    f"The std of {what} must not be negative, but its map is in places."
                )
            entry["std"] = 1
        rest[name] = {key: value for key, value in entry.items() if key not in KEYS}
    return rest, structures, maps


def _by_variable(
    entries: Mapping[str, Any], names: Names, fields: tuple[str, ...]
) -> dict[str, Any]:
    """`samples` beside the variables' entries hold for every field that has none of its own."""
    are_entries = (
        k for k, one in entries.items() if isinstance(one, Mapping) and k in names.variables
    )
    found = dict(entries) | {name: dict(entries[name]) for name in are_entries}
    if "samples" in found and "samples" not in names.variables:
        shared = {
            k: found.pop(k) for k in ("samples", "std") if k in found.keys() - names.variables
        }
        found |= {name: dict(shared) for name in fields if name not in found}
    return found


def read_structure(entry: Mapping[str, Any], names: Names, what: str) -> Structure:
    """Read the `length` and the `shape` of an entry."""
    if "length" not in entry:
        raise InputError(f"The shape of {what} needs a `length`.")
    shape = str(entry.get("shape", "gaussian"))
    require_known([shape], SHAPES, f"shape for {what} called")
    return Structure(_read_length(entry["length"], names, f"The length of {what}"), shape)


def _read_length(given: Any, names: Names, what: str) -> tuple[Expression, ...]:
    if names.stencils is None:
        raise InputError(f"{what} needs a `grid`.")
    axes = names.stencils.axes
    if isinstance(given, Mapping):
        require_known(given, axes, "axis called")
        given = [given[axis] for axis in axes if axis in given]
    texts = list(given) if isinstance(given, list | tuple) else [given] * len(axes)
    if len(texts) != len(axes):
        raise InputError(f"{what} needs a value for each of {listing(axes)}; write 0 for none.")
    found = tuple(parse(text, names.scope, what) for text in texts)
    if varying := set().union(*(one.names for one in found)).difference(names.parameters):
        raise InputError(f"{what} cannot depend on {listing(sorted(varying))}.")
    if len({found[axes.index(name)].program for name in names.stencils.sphere}) > 1:
        raise InputError(
            f"{what} is a distance on the sphere, so it is the same for "
            f"{listing(names.stencils.sphere)}."
        )
    return found


def evaluated(
    lengths: tuple[Expression, ...], name: str, axes: int, parameters: Mapping[str, float]
) -> Floats:
    """Return the lengths by coordinate, with 0 for no correlation."""
    found = np.array([value_of(one, parameters) for one in lengths] or [0] * axes, float)
    if UNIFORM not in lengths and not ((found >= 0) & (found < np.inf)).all():
        raise InputError(f"A length of {name} must be finite and not negative: {found.tolist()}.")
    return found


def warn_of_degrees(grid: Grid | None, variables: tuple[str, ...], lengths: Floats) -> None:
    """A length on the sphere that is far below the spacing was probably meant in degrees."""
    if grid and grid.sphere:
        along = grid.names.index(grid.sphere[0])
        for name, length in zip(variables, lengths[:, along], strict=True):
            if 0 < length < min(0.2 * grid.spacing[along], 90):
                warn(
                    f"{name} has a length of {length:g} km, but the grid's points are about "
                    f"{grid.spacing[along]:.0f} km apart, so they are independent. On a sphere, "
                    "lengths are in km and not in degrees."
                )


def written_length(lengths: tuple[Expression, ...], axes: tuple[str, ...]) -> Any:
    """Return the entry of a model file."""
    texts = [one.text for one in lengths]
    return texts[0] if len(set(texts)) == 1 else dict(zip(axes, texts, strict=True))
