"""Parts: named tuples of arrays, with methods that kernels can call.

A part travels by address. Numba would pass a tuple as all its fields, and an array as seven numbers
or more, which would take most of the time of compiling. A kernel compiles the methods that it calls
into itself. Where a part is one of several choices, it is reached through `interfaces.py` instead.
"""

import sys
import uuid
import zlib
from functools import cache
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
_PARTS: set[type] = set()


def part(named_tuple: T) -> T:
    """Mark a class. A kernel can read its fields, and call its `inline` and `routine` methods."""
    _PARTS.add(named_tuple)
    if UNCACHED in (version := version_of(named_tuple)):
        named_tuple.__name__ += f"_{version}"  # Numba tells named tuples apart by name

    @typeof_impl.register(named_tuple)
    def _(value: Any, context: Any) -> Any:
        return named_tuple_type(named_tuple, [_as_writable(typeof(field)) for field in value])

    return named_tuple


@cache
def version_of(owner: type) -> str:
    """A kernel need not import its parts, so their source must enter its cache's key this way."""
    file = Path(getattr(sys.modules[owner.__module__], "__file__", "")).resolve()
    return source_digest(file) if file.is_relative_to(PACKAGE) else f"{UNCACHED}_{uuid.uuid4().hex}"


def named_tuple_type(owner: type, fields: list[Any]) -> Any:
    """Return the Numba type of a part, or of a plain named tuple, with fields of these types."""
    if owner in _PARTS:
        return PartType(types.NamedTuple(fields, owner), version_of(owner), owner)
    return types.BaseTuple.from_types(fields, owner)


def _as_writable(kind: Any) -> Any:
    """A part would otherwise be compiled again for an array that pandas has marked read-only."""
    return kind.copy(readonly=False) if isinstance(kind, types.Array) else kind


class PartType(types.Type):
    """The address of the fields in `target`. The class `owner` has the methods."""

    def __init__(self, target: Any, version: str, owner: type) -> None:
        self.target = target
        self.owner = owner
        self.label = owner.__qualname__
        super().__init__(f"{self.label}@{version}({', '.join(map(str, target.types))})")

    @property
    def key(self) -> Any:
        return self.name, self.target

    @property
    def mangling_args(self) -> Any:
        """Short, but distinct for each combination, since all share one table of symbols."""
        return f"{self.label}{zlib.crc32(self.name.encode())}", ()


class _Method(types.Callable):
    """The type of a bound method, whose value is the address of its part."""

    def __init__(self, owner: PartType, name: str, function: Any) -> None:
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


@register_model(PartType)
@register_model(_Method)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: PartType | _Method) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@unbox(PartType)
def _unbox(kind: PartType, value: Any, context: Any) -> Any:
    native = context.unbox(kind.target, value)
    address = cgutils.alloca_once_value(context.builder, native.value)
    return NativeValue(address, native.is_error, native.cleanup)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = PartType

    def generic_resolve(self, kind: PartType, name: str) -> Any:
        if name in kind.target.fields:
            return kind.target.types[kind.target.fields.index(name)]
        if method := getattr(kind.owner, name, None):
            return _Method(kind, name, self.context.resolve_value_type(method))
        return None


@lower_getattr_generic(PartType)
def _read(context: Any, builder: Any, kind: PartType, address: Any, name: str) -> Any:
    if name not in kind.target.fields:
        return address
    field = builder.load(cgutils.gep_inbounds(builder, address, 0, kind.target.fields.index(name)))
    # A tuple never changes, so LLVM may keep what it has read across stores.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field
