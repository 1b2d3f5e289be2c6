"""The lengths over which a field's noise, or its start, is correlated."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError, listing
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import Expression, parse
from enkbs.models.names import Names, require_known

Lengths: TypeAlias = Mapping[str, tuple[Expression, ...]]  # by variable, one for each axis
UNIFORM = Expression("inf", (np.inf,))  # the length of a scalar, which no user can write


def split_lengths(
    entries: Mapping[str, Any], names: Names, of: str
) -> tuple[dict[str, Any], Lengths]:
    """The entries by variable without their `length`, and those lengths."""
    rest, lengths = dict(entries), {}
    for name, entry in entries.items():
        if isinstance(entry, Mapping) and "length" in entry:
            rest[name] = {key: value for key, value in entry.items() if key != "length"}
            lengths[name] = read_length(entry["length"], names, f"The length of {name}'s {of}")
    return rest, lengths


def read_length(given: Any, names: Names, what: str) -> tuple[Expression, ...]:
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
    return found


def evaluated(
    lengths: Lengths, variables: tuple[str, ...], axes: int, parameters: Mapping[str, float]
) -> Floats:
    """(variable, axis), with 0 for no correlation."""
    found = np.zeros((len(variables), axes))
    for row, name in zip(found, variables, strict=True):
        row[:] = [value_of(one, parameters) for one in lengths[name]] if name in lengths else 0
        if UNIFORM not in lengths.get(name, ()) and not ((row >= 0) & (row < np.inf)).all():
            raise InputError(f"A length of {name} must be finite and not negative: {row.tolist()}.")
    return found


def written_length(lengths: tuple[Expression, ...], axes: tuple[str, ...]) -> Any:
    """As in a model file."""
    texts = [one.text for one in lengths]
    return texts[0] if len(set(texts)) == 1 else dict(zip(axes, texts, strict=True))
