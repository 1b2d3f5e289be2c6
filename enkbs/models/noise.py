"""A model's noise, from any of the ways in which it may be written."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError, listing
from enkbs.models.codegen import compile_field
from enkbs.models.expressions import parse
from enkbs.models.fields import Field
from enkbs.models.names import require_known


def read_noise(
    noise: Any, variables: tuple[str, ...], inputs: Collection[str], parameters: Collection[str]
) -> Field | Floats:
    """One amplitude for all, one for each variable, or a matrix root; in numbers or expressions."""
    size = len(variables)
    misshapen = InputError(f"noise must be finite, and of shape ({size},) or ({size}, {size}).")
    if isinstance(noise, Mapping):
        require_known(noise, dict.fromkeys(variables), "variable to give noise to, called")
        if missing := [name for name in variables if name not in noise]:
            raise InputError(f"noise has no amplitude for {listing(missing)}; write 0 for none.")
        entries = np.array([str(noise[name]) for name in variables], object)
    else:
        entries = np.array(noise, object)
        if entries.shape not in ((), (size,), (size, size)):
            raise misshapen
        entries = entries if entries.ndim else np.full(size, entries)
        root = None
        with suppress(TypeError, ValueError):
            root = entries.astype(float)
        if root is not None:
            if not np.isfinite(root).all():
                raise misshapen
            return root
    known = dict.fromkeys([*variables, *inputs, *parameters])
    parsed = tuple(
        parse(text, known, f"The noise of {name}")
        for name, row in zip(variables, entries.reshape(size, -1), strict=True)
        for text in row
    )
    return compile_field(parsed, (*variables, *inputs), tuple(parameters))


def written_noise(noise: Field | Floats, variables: tuple[str, ...]) -> Any:
    """As in a model file."""
    entries = np.array(noise.texts, object) if isinstance(noise, Field) else noise
    if entries.size > len(variables):
        return entries.reshape(len(variables), -1).tolist()
    return dict(zip(variables, entries.ravel().tolist(), strict=True))
