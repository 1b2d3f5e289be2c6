"""A model's noise, from any of the ways in which it may be written."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError, listing
from enkbs.models.expressions import parse
from enkbs.models.fields import Field
from enkbs.models.grids.compiled import field_of
from enkbs.models.grids.structure import KEYS, spread_name, with_spread
from enkbs.models.names import Names, require_known


def read_noise(noise: Any, names: Names) -> Field | Floats:
    """One amplitude for all, one for each variable, or a matrix root; in numbers or expressions."""
    variables = names.variables
    size = len(variables)
    if names.stencils and not isinstance(noise, Mapping):
        if np.shape(noise) not in ((), (size,)):
            raise InputError("On a grid, give the noise by variable: {u: {std: 0.1, length: 2}}.")
        noise = dict(zip(variables, np.broadcast_to(noise, size).tolist(), strict=True))
    if isinstance(noise, Mapping):
        require_known(noise, dict.fromkeys(variables), "variable to give noise to, called")
        if missing := [name for name in variables if name not in noise]:
            raise InputError(f"noise has no amplitude for {listing(missing)}; write 0 for none.")
        entries = np.array([_amplitude(name, noise[name]) for name in variables], object)
    else:
        entries = np.array(noise, object)
        entries = entries if entries.ndim else np.full(size, entries)
        require_root_shape(entries.shape, size)
        entries = as_stored(entries)
        root = None
        with suppress(TypeError, ValueError):
            root = entries.astype(float)
        if root is not None:
            if not np.isfinite(root).all():
                raise InputError("noise must be finite; write 0 for none.")
            return root
    known = names.scope
    parsed = tuple(
        parse(text, known, f"The noise of {name}")
        for name, row in zip(variables, entries.reshape(size, -1), strict=True)
        for text in row
    )
    if names.stencils:
        has_map = [spread_name(name, "noise") in names.maps for name in variables]
        rows = zip(parsed, variables, has_map, strict=True)
        parsed = tuple(with_spread(one, name, "noise") if own else one for one, name, own in rows)
    return field_of(parsed, names)


def _amplitude(name: str, entry: Any) -> str:
    if not isinstance(entry, Mapping):
        return str(entry)
    require_known(entry, ("std", *KEYS), f"part of {name}'s noise called")
    if "std" not in entry:
        raise InputError(f"The noise of {name} needs a `std`.")
    return str(entry["std"])


def require_root_shape(shape: tuple[int, ...], size: int) -> None:
    if shape != (size,) and not (len(shape) == 2 and 0 < shape[1] <= shape[0] == size):
        raise InputError(
            f"The noise must have shape ({size},), or be a root with {size} rows and at most as "
            f"many columns, not {shape}."
        )


def as_stored(root: np.ndarray) -> np.ndarray:
    """One column stands for a diagonal, so a root of one column gains a second, of zeros."""
    single = root.ndim == 2 and root.shape[1] == 1 < len(root)
    return np.hstack([root, np.zeros_like(root)]) if single else root


def written_noise(noise: Field | Floats, variables: tuple[str, ...]) -> Any:
    """As in a model file."""
    entries = np.array(noise.texts, object) if isinstance(noise, Field) else noise
    if entries.size > len(variables):
        return entries.reshape(len(variables), -1).tolist()
    return dict(zip(variables, entries.ravel().tolist(), strict=True))
