"""Parts: named tuples of arrays, with methods that kernels can call.

A kernel is compiled once for each combination of classes that it is given, so a method costs no
more than a plain function. A part travels by address. Numba would pass a tuple as all its fields,
and an array as seven numbers or more, which would take most of the time of compiling.
"""

import sys
import uuid
import zlib
from pathlib import Path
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

from enkbs.base.digest import PACKAGE, source_digest
from enkbs.kernels.jit import UNCACHED

T = TypeVar("T", bound=type)


def part(named_tuple: T) -> T:
    """Mark a class. A kernel can read its fields, and call its `inline` and `routine` methods."""
    # A kernel need not import its parts, so their source must enter its cache's key this way.
    file = Path(getattr(sys.modules[named_tuple.__module__], "__file__", "")).resolve()
    if file.is_relative_to(PACKAGE):
        version = source_digest(file)
    else:
        version = f"{UNCACHED}_{uuid.uuid4().hex}"
        named_tuple.__name__ += f"_{version}"  # Numba tells named tuples apart by name

    @typeof_impl.register(named_tuple)
    def _(value: Any, context: Any) -> _Part:
        return _Part(types.NamedTuple([typeof(field) for field in value], named_tuple), version)

    return named_tuple


class _Part(types.Type):
    def __init__(self, target: Any, version: str) -> None:
        self.target = target
        self.label = target.instance_class.__qualname__
        super().__init__(f"{self.label}@{version}({', '.join(map(str, target.types))})")

    @property
    def key(self) -> Any:
        return self.name, self.target

    @property
    def mangling_args(self) -> Any:
        """Short, but distinct for each combination, since all share one table of symbols."""
        return f"{self.label}{zlib.crc32(self.name.encode())}", ()


class _Method(types.Callable):
    """Its value is the address of its part."""

    def __init__(self, owner: _Part, name: str, function: Any) -> None:
        self.owner = owner
        self.target = owner.target
        self.function = function
        super().__init__(f"{owner.name}.{name}")

    @property
    def key(self) -> Any:
        return self.owner, self.function

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return self.function.get_call_type(context, (self.owner, *arguments), keywords).as_method()

    def get_call_signatures(self) -> Any:
        return (), False

    def get_impl_key(self, signature: Any) -> Any:
        return self.function.get_impl_key(signature)


@register_model(_Part)
@register_model(_Method)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Part | _Method) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@unbox(_Part)
def _unbox(kind: _Part, value: Any, context: Any) -> Any:
    native = context.unbox(kind.target, value)
    address = cgutils.alloca_once_value(context.builder, native.value)
    return NativeValue(address, native.is_error, native.cleanup)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Part

    def generic_resolve(self, kind: _Part, name: str) -> Any:
        if name in kind.target.fields:
            return kind.target.types[kind.target.fields.index(name)]
        if method := getattr(kind.target.instance_class, name, None):
            return _Method(kind, name, self.context.resolve_value_type(method))
        return None


@lower_getattr_generic(_Part)
def _read(context: Any, builder: Any, kind: _Part, address: Any, name: str) -> Any:
    if name not in kind.target.fields:
        return address
    field = builder.load(cgutils.gep_inbounds(builder, address, 0, kind.target.fields.index(name)))
    # A tuple never changes, so LLVM may keep what it has read across stores.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field
