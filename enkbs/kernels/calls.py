"""Call a compiled function by its address, so that a kernel is compiled once for them all."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def call_with_four(typing: Any, address: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Call a function that takes four floats and returns one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 4)
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.float64(address, *[types.float64] * 4), emit
