"""In a kernel, `min` and `max` take two numbers or packs, and cost next to nothing to compile.

As in Python, they give the first unless the second is beyond it. So a NaN in second place is
passed over.
"""

from typing import Any

from numba import types
from numba.core import ir
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.extending import intrinsic

from enkbs.kernels.simd import PACK, as_vectors


def _extreme(beyond: str) -> Any:
    @intrinsic
    def extreme(typing: Any, first: Any, second: Any) -> Any:
        kinds = types.unliteral(first), types.unliteral(second)
        kind = PACK if PACK in kinds else typing.unify_types(*kinds)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            a, b = as_vectors(context, builder, signature.args, values) if kind == PACK else values
            compare = builder.fcmp_ordered
            if isinstance(kind, types.Integer):
                compare = builder.icmp_signed if kind.signed else builder.icmp_unsigned
            return builder.select(compare(beyond, b, a), b, a)

        return kind(*kinds) if kind == PACK else kind(kind, kind), emit

    return extreme


_REPLACEMENTS = {"min": _extreme("<"), "max": _extreme(">")}


@register_pass(mutates_CFG=False, analysis_only=False)
class PlainExtremes(FunctionPass):
    _name = "plain_extremes"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                source = statement.value
                if isinstance(source, ir.Global) and source.name in _REPLACEMENTS:
                    statement.value = ir.Global(
                        f"_{source.name}", _REPLACEMENTS[source.name], source.loc
                    )
        return True
