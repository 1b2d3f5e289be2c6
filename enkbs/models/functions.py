"""Fields from Python functions: compiled where Numba can, called back where it cannot."""

import ctypes
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numba
import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from enkbs.base.arrays import Floats
from enkbs.errors import InputError, ignoring
from enkbs.models.code_digest import code_digest
from enkbs.models.codegen import compile_field
from enkbs.models.context import Context
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import Expression
from enkbs.models.failures import Failures, exit_error, rescue_from
from enkbs.models.fields import NUMBA_TYPE, Field
from enkbs.models.grids.maps import HEADER
from enkbs.models.names import is_name
from enkbs.models.noise import as_stored, require_root_shape
from enkbs.models.pickling import compiled_once
from enkbs.models.signatures import arguments_of, names_read, wanted_names

_POINTER = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(
    None, ctypes.c_double, _POINTER, ctypes.c_int64, ctypes.c_int64, _POINTER, _POINTER
)


def drift_field(function: Callable[..., Any], context: Context, jit: bool) -> Field:
    """The field of `function(state, t, **parameters)`, with `state` as (variable, member)."""
    interpreted = _interpreted(function, context)
    # A plain call first: it reports mistakes, such as a bad index, that compiled code would not.
    expected = _tried(interpreted, context)
    context.require_clear_of_land(expected)
    compiled = _compiled(function, context, interpreted) if jit else None
    agrees = compiled and np.allclose(_tried(compiled, context), expected, 1e-12, 0, True)
    names = names_read(function, context.names)
    field = replace(
        compiled if compiled and agrees else interpreted,
        names=names | context.names_behind(names),
        digest=code_digest(function),
        recipe=(drift_field, (function, context, bool(agrees))),
    )
    return compiled_once(field) if agrees else field


def compiled_step(function: Callable[..., Any], context: Context) -> Field | None:
    """Likewise, but None unless it compiles, and only then is the function called."""
    interpreted = _interpreted(function, context)
    if compiled := _compiled(function, context, interpreted):
        with suppress(Exception):  # the run will raise it, at a state of the user's own
            expected = _tried(interpreted, context)
            collapsed = (expected == expected[:, :1]).all(axis=1).any()  # perhaps by a wrong shape
            if np.allclose(_tried(compiled, context), expected, 1e-12, 0) and not collapsed:
                return compiled_once(replace(compiled, recipe=(compiled_step, (function, context))))
    return None


def _interpreted(function: Callable[..., Any], context: Context) -> Field:
    size = len(context.start)
    call = _by_name(function, context)

    def rates(state: Floats, time: float, given: Floats, out: Floats) -> None:
        members = context.unpacked(state)
        result = call(members, time, context.named(state, time, given))
        if not hasattr(result, "__len__") or len(result) != len(members):
            raise InputError(
                f"The function must return one row for each of the {len(members)} variables. "
                f"It was given an array of shape {members.shape}, and may return the same."
            )
        fields = np.empty_like(members)
        for row, rate in zip(fields, result, strict=True):
            row[:] = rate
        out[:] = context.packed(fields)

    return callback_field(rates, size, len(context.parameters), bool(context.slots))


def _tried(field: Field, context: Context) -> Floats:
    """Its values near the start."""
    size = len(context.start)
    rows = max(size, len(context.variables)) + len(context.inputs)
    probe = np.random.default_rng(0).random((rows, 8))
    probe[:size] += context.start[:, None]
    return field.at(0.0, probe, context.packed_values())


def noise_field(function: Callable[..., Any], context: Context) -> Field:
    """The field of `function(state, t, **parameters)`, with `state` as (variable,)."""
    size, context = len(context.start), context._replace(delayed={})
    call = _by_name(function, context)

    def roots(state: Floats, time: float, given: Floats, out: Floats) -> None:
        values = context.named(state, time, given, members=False)
        for member in range(state.shape[1]):
            if member and np.array_equal(state[:, member], state[:, member - 1]):
                out[:, member] = out[:, member - 1]
            else:
                out[:, member] = as_stored(root_at(state[:size, member], time, values)).ravel()

    def root_at(state: Floats, time: float, values: dict[str, Any]) -> Floats:
        fields = context.unpacked(state[:, None])[..., 0].copy()
        root = np.asarray(call(fields, time, values), float)
        if len(context.shape) > 1 and root.shape != context.shape:
            raise InputError(
                f"On this grid the noise has the shape {context.shape}, not {root.shape}."
            )
        return context.packed(root[..., None]).ravel() if len(context.shape) > 1 else root

    usual = np.ones((len(context.inputs), 1)), 0.0, context.packed_values()
    root = root_at(context.start, 0.0, context.named(*usual, members=False))
    require_root_shape(root.shape, size)
    field = callback_field(
        roots, as_stored(root).size, len(context.parameters), bool(context.slots)
    )
    return replace(
        field,
        names=names_read(function, context.names),
        digest=code_digest(function),
        recipe=(noise_field, (function, context)),
    )


def expressions_field(
    expressions: Sequence[Expression], rows: tuple[str, ...], parameters: tuple[str, ...]
) -> Field:
    """Compiled, unless there is a Python function among the expressions."""
    if not expressions:
        return Field(0, 0, None)
    if all(expression.is_text for expression in expressions):
        return compile_field(tuple(expressions), rows, parameters)

    def values(state: Floats, time: float, given: Floats, out: Floats) -> None:
        named = dict(zip(["t", *rows, *parameters], [time, *state, *given], strict=True))
        for row, expression in zip(out, expressions, strict=True):
            row[:] = value_of(expression, named)

    return callback_field(values, len(expressions), len(parameters))


def _by_name(function: Callable[..., Any], context: Context) -> Callable[..., Any]:
    """A call that takes all the values, and passes on by name those that the function wants."""
    names = wanted_names(arguments_of(function)[2:], context.names)
    return lambda state, time, values: function(state, time, **{n: values[n] for n in names})


def callback_field(
    write: Callable[..., None],
    rows: int,
    parameters: int,
    has_maps: bool = False,
    recipe: tuple[Any, ...] = (),
) -> Field:
    """The field that calls `write(state, time, parameters, out)`."""
    failures = Failures()
    view = np.ctypeslib.as_array

    def call(time: float, state: Any, size: int, width: int, given: Any, target: Any) -> None:
        out = view(target, (rows, width))
        try:
            Failures.running = failures
            if not failures.raised:
                count = int(given[parameters]) if has_maps else parameters
                values = view(given, (count,)) if count else ()
                with np.errstate(all="ignore"):  # divergence is reported by the kernel
                    write(view(state, (size, width)).copy(), time, values, out)
        except SystemExit as failure:
            failures.raised.append(exit_error(failure, f"At t = {time:g}, the model's code"))
        except BaseException as failure:
            failures.raised.append(failure)
        if failures.raised:
            out[:] = np.nan  # stops the kernel

    rescue_from(call.__code__)
    pointer = _CALLBACK(call)
    address = ctypes.cast(pointer, ctypes.c_void_p).value or 0
    return Field(address, rows, pointer, failures=failures, recipe=recipe)


def _positional(function: Callable[..., Any], context: Context) -> tuple[list[int], Floats] | None:
    """Numba passes by position. So: the place of each argument among the parameters, the inputs
    and the defaults that must be filled in, and those defaults. None if that cannot be done.
    """
    names = context._replace(delayed={}).names
    arguments = arguments_of(function)[2:]
    if any(argument.name in context.delayed for argument in arguments):  # it differs by member
        return None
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
    positional = _positional(function, context)
    has_maps = any(map(is_name, context.maps))
    if positional is None or has_maps or (context.grid and not context.grid.is_full):
        return None
    places = np.array(positional[0], np.int64)
    defaults = positional[1]
    count = len(places)
    rows, shape = len(context.start), context.shape
    parameters = len(context.parameters)
    inputs = len(context.inputs)
    slots = inputs if context.grid else 0

    fallback = interpreted.owner

    def attempt(time: float, members: Floats, given: Floats, out: Floats) -> None:
        values = np.concatenate((given, members[len(members) - inputs :, 0], defaults))
        whole = (*shape, members.shape[1])
        state = members[:rows].copy().reshape(whole)
        result = jitted(state, time, *to_fixed_tuple(values[places], count))
        target = out.reshape(whole)
        for i in range(shape[0]):
            target[i] = result[i]

    def call(time: float, state: Any, size: int, width: int, given: Any, target: Any) -> None:
        members = numba.carray(state, (size, width))
        out = numba.carray(target, (rows, width))
        headers = numba.carray(given, parameters + 1 + HEADER * slots)[parameters + 1 :]
        if headers[1::HEADER].any():  # an input is a field
            fallback(time, state, size, width, given, target)
            return
        try:
            attempted(time, members, numba.carray(given, parameters), out)
        except Exception:
            fallback(time, state, size, width, given, target)

    try:
        with ignoring(numba.NumbaWarning):
            jitted = numba.njit(
                getattr(function, "py_func", function), error_model="numpy", boundscheck=True
            )
            attempted = numba.njit(attempt)
            compiled = numba.cfunc(NUMBA_TYPE)(call)
    except Exception:  # Numba refuses code with errors of many unrelated types
        return None
    compiled.fallback = fallback  # keeps it alive
    return Field(compiled.address, rows, compiled, failures=interpreted.failures)
