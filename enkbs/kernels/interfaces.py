"""Call a part's methods through a table of addresses, so that caller and callee compile apart.

An interface is a `Protocol` whose compiled methods are marked `@indirect`. `linked(part, Protocol)`
compiles those methods of the part's class, and returns a handle. To a kernel, all handles of one
interface have the same type. So a kernel is compiled once, whichever parts it is given, and each
part is compiled once, whichever kernels call it.

The annotations of an indirect method are its compiled signature. Each may be a number, an array
alias that states its axes, another interface, or a tuple or a part that is made of these.
"""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Annotated, Any, NamedTuple, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np
from llvmlite import ir
from numba import config, from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic, typeof_impl

from enkbs.base.arrays import Integers
from enkbs.kernels.jit import kernel
from enkbs.kernels.linking import intrinsic_like, translate
from enkbs.kernels.parts import PartType, named_tuple_type, version_of

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_WORD = ir.IntType(64)
_TABLE_WORDS: dict[type, int] = {}  # the longest table that a part of each class has needed
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}


class _Address(NamedTuple):
    table: int  # the address of each method in turn, and then a copy of the part's fields


class _Handle(_Address):
    """Python reads the attributes of the part itself through its handle."""

    protocol: type
    owned: tuple[Any, Integers]  # the part and its table, which must outlive every call

    def __getattribute__(self, name: str) -> Any:
        if name in ("protocol", "owned", "_fields", "_asdict") or name.startswith("__"):
            return super().__getattribute__(name)
        return getattr(self.owned[0], name)


def indirect(method: F) -> F:
    """Mark a method of a protocol that kernels call through a handle."""

    def define(typing: Any, handle: PartType, *arguments: Any) -> Any:
        methods = _methods(handle.owner)
        result, kinds = _signature(method)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = builder.load(cgutils.gep_inbounds(builder, values[0], 0, 0))
            table = builder.inttoptr(address, _WORD.as_pointer())
            entry = builder.load(cgutils.gep_inbounds(builder, table, methods.index(method)))
            fields = cgutils.gep_inbounds(builder, table, len(methods))
            given = (types.CPointer(types.int64), *kinds)
            convention = context.call_conv
            pointer = convention.get_function_type(result, given).as_pointer()
            status, value = convention.call_function(
                builder, builder.inttoptr(entry, pointer), result, given, (fields, *values[1:])
            )
            if config.BOUNDSCHECK:  # nothing else raises in a kernel
                with cgutils.if_unlikely(builder, status.is_error):
                    convention.return_status_propagate(builder, status)
            return value

        return result(handle, *kinds), emit

    return cast(F, intrinsic_like(method, define))


def linked(part: T, protocol: type) -> T:
    """Return a handle that stands for the part wherever a kernel expects this interface."""
    part_class: type = type(part)
    while True:
        table = np.empty(_TABLE_WORDS.get(part_class, 0), np.int64)
        handle = _handle_class(protocol)(table.ctypes.data)
        handle.owned = part, table
        if (needed := _linker(part_class)(part, handle, len(table))) <= len(table):
            return cast(T, handle)
        _TABLE_WORDS[part_class] = needed


@cache
def _methods(protocol: type) -> list[Callable[..., Any]]:
    """Return the indirect methods, in the order of the table."""
    return [one.source for one in vars(protocol).values() if hasattr(one, "source")]


def _signature(method: Callable[..., Any]) -> tuple[Any, tuple[Any, ...]]:
    kinds = {
        name: _numba_type(hint) for name, hint in get_type_hints(method, None, None, True).items()
    }
    return kinds.pop("return"), tuple(kinds.values())


@cache
def _numba_type(annotation: Any) -> Any:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if get_origin(annotation) is Annotated:
        _, dtype, axes = get_args(annotation)
        return types.Array(from_dtype(np.dtype(dtype)), axes, "C")
    if get_origin(annotation) is tuple:
        return types.Tuple([_numba_type(item) for item in get_args(annotation)])
    hints = get_type_hints(annotation, None, None, True)
    if issubclass(annotation, tuple):
        return named_tuple_type(annotation, [_numba_type(hint) for hint in hints.values()])
    assert _methods(annotation), f"{annotation} cannot stand in the signature of an interface"
    return PartType(types.NamedTuple([types.int64], _Address), version_of(annotation), annotation)


@cache
def _handle_class(protocol: type) -> type[_Handle]:
    """Numba tells named tuples apart by the names of their classes."""
    return type(f"{protocol.__name__}_{version_of(protocol)}", (_Handle,), {"protocol": protocol})


@typeof_impl.register(_Handle)
def _handle_type(handle: _Handle, context: Any) -> Any:
    return _numba_type(handle.protocol)


@cache
def _linker(part_class: type) -> Callable[[Any, _Handle, int], int]:
    """Return the kernel that fills a class's table. Its name gives it its own cache entry."""
    function = FunctionType(_link.__code__, _link.__globals__, f"link_{part_class.__name__}")
    function.__qualname__ = function.__name__
    return kernel(function)


def _link(part: Any, handle: _Handle, room: int) -> int:
    return _fill_table(part, handle, room)


@intrinsic
def _fill_table(typing: Any, part: Any, handle: Any, room: Any) -> Any:
    """Fill the table if it has room, and return the number of words that it needs."""
    translated = []
    for method in _methods(handle.owner):
        result, kinds = _signature(method)
        source = getattr(part.owner, method.__name__).source
        translated.append(translate(source, (part, *kinds), False, result))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.load(cgutils.gep_inbounds(builder, values[1], 0, 0))
        table = builder.inttoptr(address, _WORD.as_pointer())
        filling, done = (builder.append_basic_block() for _ in range(2))
        with builder.goto_block(filling):
            for slot, method in enumerate(translated):
                needed = dict.fromkeys([method.library, *method.library._linking_libraries])
                context.add_linking_libs(needed)
                function = context.declare_function(builder.module, method.fndesc)
                entry = cgutils.gep_inbounds(builder, table, slot)
                builder.store(builder.ptrtoint(function, _WORD), entry)
            writer = _TableWriter(context, builder, table, len(translated))
            writer.copy(values[0], part)
            builder.branch(done)
        builder.cbranch(builder.icmp_signed("<=", _WORD(writer.used), values[2]), filling, done)
        builder.position_at_end(done)
        return _WORD(writer.used)

    return types.int64(part, handle, room), emit


class _TableWriter:
    """It emits a deep copy of a part, whose fields otherwise last only for one call from Python."""

    def __init__(self, context: Any, builder: Any, table: Any, used: int) -> None:
        self.context = context
        self.builder = builder
        self.table = table
        self.used = used  # words

    def copy(self, source: Any, kind: PartType) -> Any:
        builder = self.builder
        target = builder.bitcast(cgutils.gep_inbounds(builder, self.table, self.used), source.type)
        size = self.context.get_abi_sizeof(source.type.pointee)
        self.used += -(-size // 8)
        cgutils.raw_memcpy(builder, target, source, _WORD(size), 1)
        self._copy_inner_parts(target, kind.target)
        return target

    def _copy_inner_parts(self, fields: Any, kinds: Any) -> None:
        for i, kind in enumerate(kinds):
            field = cgutils.gep_inbounds(self.builder, fields, 0, i)
            if isinstance(kind, PartType):
                self.builder.store(self.copy(self.builder.load(field), kind), field)
            elif isinstance(kind, types.BaseTuple):
                self._copy_inner_parts(field, kind)
