"""Fields from Python functions: compiled where Numba can, called back where it cannot."""

import ctypes
import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from enkbs.base.arrays import Floats
from enkbs.errors import InputError
from enkbs.models.failures import Failures, rescue_from
from enkbs.models.fields import NUMBA_TYPE, Field

_POINTER = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(
    None, ctypes.c_double, _POINTER, ctypes.c_int64, ctypes.c_int64, _POINTER, _POINTER
)


class Context(NamedTuple):
    """What a function may be given, with values at which to try it."""

    start: Floats  # a state
    parameters: dict[str, float]
    inputs: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return [*self.parameters, *self.inputs]

    @property
    def values(self) -> Floats:
        return np.array(list(self.parameters.values()), float)


def drift_field(function: Callable[..., Any], context: Context, jit: bool) -> Field:
    """The field of `function(state, t, **parameters)`, with `state` as (variable, member)."""
    size = len(context.start)
    call = _by_name(function, context)

    def rates(state: Floats, time: float, given: Floats, out: Floats) -> None:
        result = call(state[:size], time, [*given, *state[size:, 0]])
        if not hasattr(result, "__len__") or len(result) != size:
            raise InputError(f"The drift must return one row for each of the {size} variables.")
        for row, rate in zip(out, result, strict=True):
            row[:] = rate

    interpreted = _callback(rates, size, len(context.parameters))
    # A plain call first: it reports mistakes, such as a bad index, that compiled code would not.
    probe = np.random.default_rng(0).random((size + len(context.inputs), 8))
    probe[:size] += context.start[:, None]
    expected = interpreted.at(0.0, probe, context.values)
    compiled = _compiled(function, context, interpreted) if jit else None
    recipe = drift_field, (function, context, jit)
    if compiled and np.allclose(compiled.at(0.0, probe, context.values), expected, 1e-12, 0, True):
        return replace(compiled, recipe=recipe)
    return replace(interpreted, recipe=recipe)


def noise_field(function: Callable[..., Any], context: Context) -> Field:
    """The field of `function(state, t, **parameters)`, with `state` as (variable,)."""
    size = len(context.start)
    call = _by_name(function, context)

    def roots(state: Floats, time: float, given: Floats, out: Floats) -> None:
        values = [*given, *state[size:, 0]]
        for member in range(state.shape[1]):
            if member and np.array_equal(state[:, member], state[:, member - 1]):
                out[:, member] = out[:, member - 1]
            else:
                out[:, member] = np.ravel(call(state[:size, member].copy(), time, values))

    shape = np.shape(
        call(context.start.copy(), 0.0, [*context.values, *np.ones(len(context.inputs))])
    )
    if shape not in ((size,), (size, size)):
        raise InputError(f"The noise must have shape ({size},) or ({size}, {size}), not {shape}.")
    field = _callback(roots, int(np.prod(shape)), len(context.parameters))
    return replace(field, recipe=(noise_field, (function, context)))


def _arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Those after the state and the time."""
    return list(inspect.signature(getattr(function, "py_func", function)).parameters.values())[2:]


def _by_name(function: Callable[..., Any], context: Context) -> Callable[..., Any]:
    """A call that takes all the values, and passes on by name those that the function wants."""
    arguments = _arguments(function)
    takes_all = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
    taken = {argument.name for argument in arguments}
    wanted = {name: i for i, name in enumerate(context.names) if takes_all or name in taken}
    for argument in arguments:
        named = argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
        if named and argument.default is argument.empty and argument.name not in wanted:
            raise InputError(
                f"The function takes {argument.name!r}, which is not a parameter or an input."
            )
    return lambda state, time, values: function(
        state, time, **{name: values[i] for name, i in wanted.items()}
    )


def _callback(write: Callable[..., None], rows: int, parameters: int) -> Field:
    failures = Failures()
    view = np.ctypeslib.as_array

    def call(time: float, state: Any, size: int, width: int, given: Any, target: Any) -> None:
        out = view(target, (rows, width))
        try:
            Failures.running = failures
            if not failures.raised:
                values = view(given, (parameters,)) if parameters else ()
                with np.errstate(all="ignore"):  # divergence is reported by the kernel
                    write(view(state, (size, width)).copy(), time, values, out)
        except BaseException as failure:
            failures.raised.append(failure)
        if failures.raised:
            out[:] = np.nan  # stops the kernel

    rescue_from(call.__code__)
    pointer = _CALLBACK(call)
    return Field(ctypes.cast(pointer, ctypes.c_void_p).value or 0, rows, pointer, False, failures)


def _positional(function: Callable[..., Any], context: Context) -> tuple[list[int], Floats] | None:
    """Numba passes by position. So: the place of each argument among the parameters, the inputs
    and the defaults that must be filled in, and those defaults. None if that cannot be done.
    """
    names = context.names
    arguments = _arguments(function)
    if any(argument.kind is not argument.POSITIONAL_OR_KEYWORD for argument in arguments):
        return None
    while arguments and arguments[-1].name not in names:
        arguments.pop()
    defaults = {a.name: a.default for a in arguments if a.name not in names}
    if not all(isinstance(default, float) for default in defaults.values()):
        return None
    places = [[*names, *defaults].index(argument.name) for argument in arguments]
    return places, np.array(list(defaults.values()), float)


def _compiled(function: Callable[..., Any], context: Context, interpreted: Field) -> Field | None:
    """Where the compiled function raises, the plain one is called, for the error itself."""
    if (positional := _positional(function, context)) is None:
        return None
    places = np.array(positional[0], np.int64)
    defaults = positional[1]
    count = len(places)
    rows = len(context.start)
    parameters = len(context.parameters)

    fallback = interpreted.owner

    def attempt(time: float, members: Floats, given: Floats, out: Floats) -> None:
        values = np.concatenate((given, members[rows:, 0], defaults))
        result = jitted(members[:rows].copy(), time, *to_fixed_tuple(values[places], count))
        for i in range(rows):
            out[i] = result[i]

    def call(time: float, state: Any, size: int, width: int, given: Any, target: Any) -> None:
        members = numba.carray(state, (size, width))
        out = numba.carray(target, (rows, width))
        try:
            attempted(time, members, numba.carray(given, parameters), out)
        except Exception:
            fallback(time, state, size, width, given, target)

    try:
        with warnings.catch_warnings(action="ignore"):
            jitted = numba.njit(
                getattr(function, "py_func", function), error_model="numpy", boundscheck=True
            )
            attempted = numba.njit(attempt)
            compiled = numba.cfunc(NUMBA_TYPE)(call)
    except Exception:  # Numba refuses code with errors of many unrelated types
        return None
    compiled.fallback = fallback  # keeps it alive
    return Field(compiled.address, rows, compiled, failures=interpreted.failures)
