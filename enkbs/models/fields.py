"""A function of the state, such as a drift, in the one form that every kernel can call.

That form is a C function over a whole ensemble,

    void field(double t, double *state, long variables, long width, double *parameters, double *out)

with `state` and `out` as rows of `width` members. Kernels receive its address as a number, so
they compile once for all models.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from enkbs.base.arrays import Floats, Vector
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.jit import inline, kernel
from enkbs.kernels.rows import fill, pad
from enkbs.kernels.simd import LANES
from enkbs.models.code_digest import NO_CODE, CodeDigest
from enkbs.models.expressions import Expression
from enkbs.models.failures import Failures

_DOUBLE, _LONG = ir.DoubleType(), ir.IntType(64)
_ARRAY = _DOUBLE.as_pointer()
LLVM_TYPE = ir.FunctionType(ir.VoidType(), [_DOUBLE, _ARRAY, _LONG, _LONG, _ARRAY, _ARRAY])
_POINTER = types.CPointer(types.float64)
NUMBA_TYPE = types.void(types.float64, _POINTER, types.int64, types.int64, _POINTER, _POINTER)


@dataclass(frozen=True, eq=False)
class Field:
    address: int
    rows: int
    owner: Any = field(repr=False)  # keeps the machine code alive
    constant: bool = False  # free of the state and of time
    failures: Failures = field(default_factory=Failures)
    expressions: tuple[Expression, ...] = ()  # its rows, if they were written out
    names: frozenset[str] = frozenset()  # the parameters and inputs that it reads, and t
    digest: CodeDigest = NO_CODE  # of its code, if it is a Python function
    recipe: tuple[Any, ...] = field(default=(), repr=False)  # a function and its arguments
    parts: tuple["Field", ...] = ()  # that it calls

    @property
    def texts(self) -> tuple[str, ...]:
        return tuple(one.text for one in self.expressions)

    @property
    def needs_padding(self) -> bool:
        """Code that was compiled from text works on whole packs of members."""
        return bool(self.expressions or self.parts)

    def __reduce__(self) -> Any:
        """An address means nothing in another process, so that one compiles the field again."""
        return self.recipe

    def __deepcopy__(self, memo: Any) -> "Field":
        return self

    def check(self) -> None:
        """Raise what a Python function raised under a kernel, which could not pass it on."""
        self.failures.check()
        for part in self.parts:
            part.check()

    def at(self, time: float, states: Floats, parameters: Floats) -> Floats:
        """(row, point) from (variable, point), at one time."""
        state = pad(np.asarray(states, float))
        out = np.empty((self.rows, state.shape[1]))
        _at(Call(self.address, parameters), float(time), state, out)
        self.check()
        return out[:, : states.shape[1]]

    def at_one(self, time: float, state: Floats, parameters: Floats) -> Floats:
        """At one state, which a Python function gets without any padding."""
        if self.needs_padding:
            return self.at(time, state[:, None], parameters)[:, 0]
        out = np.empty((self.rows, 1))
        _at(Call(self.address, parameters), float(time), state.reshape(-1, 1), out)
        self.check()
        return out[:, 0]

    def along(self, time: Floats, path: Floats, parameters: Floats) -> Floats:
        """(time, row) from (time, variable)."""
        out = np.empty((len(time), self.rows))
        work = np.empty((path.shape[1], LANES)), np.empty((self.rows, LANES))
        _along(Call(self.address, parameters), time, np.ascontiguousarray(path), *work, out)
        self.check()
        return out


class Call(NamedTuple):
    """A field with its parameters, as a kernel takes it."""

    address: int
    parameters: Vector


@intrinsic
def _call(typing: Any, address: Any, time: Any, state: Any, parameters: Any, out: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source, given, target = (
            context.make_array(signature.args[i])(context, builder, values[i]) for i in (2, 3, 4)
        )
        shape = [builder.extract_value(source.shape, axis) for axis in (0, 1)]
        function = builder.inttoptr(values[0], LLVM_TYPE.as_pointer())
        builder.call(function, [values[1], source.data, *shape, given.data, target.data])
        return context.get_dummy_value()

    return types.void(address, types.float64, state, parameters, out), emit


@inline
def evaluate(call: Call, time: float, state: Floats, out: Floats) -> None:
    _call(call.address, time, state, call.parameters, out)


@kernel
def _at(call: Call, time: float, state: Floats, out: Floats) -> None:
    evaluate(call, time, state, out)


@interruptible
def _along(
    watch: Watch, call: Call, time: Floats, path: Floats, state: Floats, value: Floats, out: Floats
) -> None:
    for k in range(time.size):
        for i in range(path.shape[1]):
            fill(state, i, path[k, i])
        if watch.interrupted(state.size):
            return
        evaluate(call, time[k], state, value)
        for i in range(out.shape[1]):
            out[k, i] = value[i, 0]
