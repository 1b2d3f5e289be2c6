"""Translate indices and squares more plainly than Numba, for less to compile and less to run.

In a kernel, an index into a contiguous array is never negative. Numba would test each one, to count
from the end.
"""

import operator
from typing import Any

from numba import config, types
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


def address(context: Any, builder: Any, kinds: Any, values: Any, length: int = 1) -> Any:
    """Emit the address of array[i, j, …], given the array and then one integer for each axis.

    Kernels may read all rows as one. So a bounds check asks only that the `length` numbers from
    there lie within the array.
    """
    fields = context.data_model_manager[kinds[0]]
    shape = fields.get(builder, values[0], "shape")
    offset = context.cast(builder, values[1], kinds[1], types.intp)
    for axis in range(1, kinds[0].ndim):
        index = context.cast(builder, values[axis + 1], kinds[axis + 1], types.intp)
        offset = builder.add(builder.mul(offset, builder.extract_value(shape, axis)), index)
    if config.BOUNDSCHECK:
        end = builder.add(offset, offset.type(length))
        before = builder.icmp_signed("<", offset, offset.type(0))
        beyond = builder.icmp_signed(">", end, fields.get(builder, values[0], "nitems"))
        with builder.if_then(builder.or_(before, beyond), likely=False):
            message = f"index is out of bounds in {context.fndesc.qualname}"
            context.call_conv.return_user_exc(builder, IndexError, (message,))
    return builder.gep(fields.get(builder, values[0], "data"), [offset], inbounds=True)


class _Lower(Lower):
    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, call: Any) -> Any:
        if element := self._element(array, index):
            return self.context.cast(
                self.builder, self.builder.load(element), call.return_type, kind
            )
        return super().lower_getitem(kind, expression, array, index, call)

    def lower_setitem(self, array: Any, index: Any, value: Any, call: Any) -> Any:
        if element := self._element(array, index):
            stored = self._cast_var(value, self.typeof(array.name).dtype)
            return self.builder.store(stored, element)
        return super().lower_setitem(array, index, value, call)

    def lower_binop(self, kind: Any, expression: Any, operation: Any) -> Any:
        """Numba would compile a loop for x**2."""
        kinds = self.typeof(expression.lhs.name), self.typeof(expression.rhs.name)
        if operation is operator.pow and kinds == (types.float64, types.literal(2)):
            value = self.loadvar(expression.lhs.name)
            return self.builder.fmul(value, value)
        return super().lower_binop(kind, expression, operation)

    def _element(self, array: Any, index: Any) -> Any:
        """Emit the address if this is one number of a contiguous array, and else return None."""
        kind = self.typeof(array.name)
        given = self.typeof(index.name)
        kinds = tuple(given) if isinstance(given, types.BaseTuple) else (given,)
        if not (
            isinstance(kind, types.Array)
            and (kind.layout, kind.ndim) == ("C", len(kinds))
            and isinstance(kind.dtype, types.Number)
            and all(isinstance(one, types.Integer) for one in kinds)
        ):
            return None
        values = [self.loadvar(index.name)]
        if isinstance(given, types.BaseTuple):
            values = [self.builder.extract_value(values[0], axis) for axis in range(kind.ndim)]
        return address(
            self.context, self.builder, (kind, *kinds), (self.loadvar(array.name), *values)
        )


@register_pass(mutates_CFG=True, analysis_only=False)
class PlainLowering(NativeLowering):
    _name = "plain_lowering"
    lowering_class = _Lower
