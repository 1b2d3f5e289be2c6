"""Fields from Python functions: compiled where Numba can, called back where it cannot."""

import ctypes
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from enkbs.arrays import Floats
from enkbs.errors import InputError
from enkbs.models.fields import NUMBA_TYPE, Field

_POINTER = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(
    None, ctypes.c_double, _POINTER, ctypes.c_int64, ctypes.c_int64, _POINTER, _POINTER
)


def drift_field(
    function: Callable[..., Any], names: Sequence[str], values: Floats, start: Floats, jit: bool
) -> Field:
    """The field of `function(state, t, **parameters)`, with `state` as (variable, member)."""
    size, wanted = len(start), _wanted(function, names)

    def rates(state: Floats, time: float, given: Floats, out: Floats) -> None:
        result = function(state, time, **{names[i]: given[i] for i in wanted})
        if not hasattr(result, "__len__") or len(result) != size:
            raise InputError(f"The drift must return one row for each of the {size} variables.")
        for row, rate in zip(out, result, strict=True):
            row[:] = rate

    interpreted = _callback(rates, size, len(names))
    # A plain call first: it reports mistakes, such as a bad index, that compiled code would not.
    probe = start[:, None] + np.random.default_rng(0).random((size, 8))
    expected = interpreted.at(0.0, probe, values)
    compiled = _compiled(function, size, wanted) if jit else None
    if compiled and np.allclose(compiled.at(0.0, probe, values), expected, 1e-12, 0, True):
        return compiled
    return interpreted


def noise_field(
    function: Callable[..., Any], names: Sequence[str], values: Floats, start: Floats
) -> Field:
    """The field of `function(state, t, **parameters)`, with `state` as (variable,)."""
    size, wanted = len(start), _wanted(function, names)

    def root(state: Floats, time: float, given: Floats) -> Floats:
        return np.asarray(function(state, time, **{names[i]: given[i] for i in wanted}), float)

    def flat(state: Floats, time: float, given: Floats, out: Floats) -> None:
        out[:] = root(state[:, 0], time, given).reshape(-1, 1)  # noise is read from one lane

    shape = root(start, 0.0, values).shape
    if shape not in ((size,), (size, size)):
        raise InputError(f"The noise must have shape ({size},) or ({size}, {size}), not {shape}.")
    return _callback(flat, int(np.prod(shape)), len(names))


def _wanted(function: Callable[..., Any], names: Sequence[str]) -> list[int]:
    """The positions of the parameters that the function takes, in its own order."""
    arguments = list(inspect.signature(function).parameters.values())[2:]
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        return list(range(len(names)))
    return [names.index(argument.name) for argument in arguments if argument.name in names]


def _callback(write: Callable[..., None], rows: int, parameters: int) -> Field:
    failures: list[BaseException] = []
    view = np.ctypeslib.as_array

    def call(time: float, state: Any, size: int, width: int, given: Any, target: Any) -> None:
        out = view(target, (rows, width))
        try:
            if not failures:
                values = view(given, (parameters,)) if parameters else ()
                with np.errstate(all="ignore"):  # divergence is reported by the kernel
                    write(view(state, (size, width)).copy(), time, values, out)
        except BaseException as failure:
            failures.append(failure)
        if failures:
            out[:] = np.nan  # stops the kernel

    pointer = _CALLBACK(call)
    return Field(ctypes.cast(pointer, ctypes.c_void_p).value or 0, rows, pointer, False, failures)


def _compiled(function: Callable[..., Any], rows: int, wanted: list[int]) -> Field | None:
    count, order = len(wanted), np.array(wanted, np.int64)
    reach = max(wanted, default=0) + 1

    def call(time: float, state: Any, size: int, width: int, given: Any, target: Any) -> None:
        out = numba.carray(target, (rows, width))
        out[:] = np.nan  # what is left if the function raises
        values = to_fixed_tuple(numba.carray(given, reach)[order], count)
        result = jitted(numba.carray(state, (size, width)).copy(), time, *values)
        for i in range(rows):
            out[i] = result[i]

    try:
        with warnings.catch_warnings(action="ignore"):
            jitted = numba.njit(getattr(function, "py_func", function), error_model="numpy")
            compiled = numba.cfunc(NUMBA_TYPE)(call)
    except Exception:  # Numba refuses code with errors of many unrelated types
        return None
    return Field(compiled.address, rows, compiled)
