"""Named tuples that compiled code passes by address.

Numba passes a tuple as all its parts, and an array as seven numbers or more. A structure of many
arrays, handed from helper to helper, would otherwise take most of the time of compiling.
"""

from typing import Any, TypeVar

from numba import typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

T = TypeVar("T", bound=type)


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"&{target.name}")

    @property
    def key(self) -> Any:
        return self.target

    @property
    def mangling_args(self) -> Any:
        return self.target.instance_class.__name__, ()  # or every symbol would spell out its parts


def by_reference(named_tuple: T) -> T:
    """Mark a class. A kernel can then read its fields by name, but not build or unpack one."""

    @typeof_impl.register(named_tuple)
    def _(value: Any, context: Any) -> _Reference:
        return _Reference(types.NamedTuple([typeof(part) for part in value], named_tuple))

    return named_tuple


@register_model(_Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@unbox(_Reference)
def _unbox(kind: _Reference, value: Any, context: Any) -> Any:
    native = context.unbox(kind.target, value)
    address = cgutils.alloca_once_value(context.builder, native.value)
    return NativeValue(address, native.is_error, native.cleanup)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return dict(zip(kind.target.fields, kind.target.types, strict=True)).get(name)


@lower_getattr_generic(_Reference)
def _read(context: Any, builder: Any, kind: _Reference, address: Any, name: str) -> Any:
    field = builder.load(cgutils.gep_inbounds(builder, address, 0, kind.target.fields.index(name)))
    # A tuple never changes, so LLVM may keep what it has read across stores.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field
