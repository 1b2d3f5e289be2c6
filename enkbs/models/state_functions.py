"""A Python function of the state, as an expression of one operation."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError
from enkbs.models.code_digest import CodeDigest, code_digest
from enkbs.models.expressions import Expression, Operation
from enkbs.models.failures import exit_error
from enkbs.models.signatures import arguments_of, names_read, wanted_names


@dataclass(frozen=True, eq=False)
class OfState:
    """Its arguments are the variables, and then the `numbers`, as arrays that broadcast."""

    function: Callable[..., Any]
    digest: CodeDigest
    what: str
    timed: bool  # whether the function's second argument is t
    numbers: tuple[str, ...]  # the names that it reads: t, parameters and inputs

    def __call__(self, *arguments: Any) -> Floats:
        arrays = np.broadcast_arrays(*arguments)
        flat = np.array(arrays, float).reshape(len(arrays), -1)
        states, numbers = np.split(flat, [len(flat) - len(self.numbers)])
        result = np.empty(flat.shape[1])
        # The function takes those as plain numbers, so it is called again wherever one changes.
        changes = np.flatnonzero(np.diff(numbers).any(axis=0)) + 1
        for first, stop in pairwise([0, *changes, len(result)] if len(result) else []):
            given = dict(zip(self.numbers, numbers[:, first].tolist(), strict=True))
            time = [given.pop("t", 0.0)] if self.timed else []
            try:
                value = np.asarray(self.function(states[:, first:stop].copy(), *time, **given))
            except SystemExit as request:
                raise exit_error(request, self.what) from request
            if value.shape not in ((stop - first,), (1, stop - first)) or value.dtype.kind == "O":
                raise InputError(
                    f"{self.what} must return one number for each column of the (variable, member) "
                    f"array, but for the shape {(len(states), stop - first)} it gave {value.shape}."
                )
            result[first:stop] = value
        return result.reshape(arrays[0].shape)


def function_expression(
    function: Callable[..., Any], variables: Collection[str], names: Collection[str], what: str
) -> Expression:
    """From `function(state, t, **parameters)`, which may leave out t. It may take these `names`."""
    rest = arguments_of(function)[1:]
    by_position = [one for one in rest if one.kind <= one.VAR_POSITIONAL]
    second = by_position[0] if by_position else None
    timed = second is not None and second.name not in names
    if second and second.default is not second.empty:
        timed = second.name == "t"
    numbers = tuple(sorted(names_read(function, names) if timed else wanted_names(rest, names)))
    operands = *variables, *numbers
    applied = OfState(function, code_digest(function), what, timed, numbers)
    operation = Operation(applied, len(operands))
    return Expression(f"{getattr(function, '__name__', 'function')}(state)", (*operands, operation))
