"""A digest of a user's function, by which a later process can tell that it has changed.

It covers the source, the constants that the function refers to, and the functions of its own
module that it calls. It cannot see files or other programs.
"""

import ast
import dis
import hashlib
import inspect
import textwrap
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

_MUTATORS = {"add", "append", "clear", "extend", "insert", "pop", "remove", "setdefault", "update"}
_OF_INTERPOLANTS = "x", "y", "t", "c", "grid", "values"  # the attributes that hold their data


class CodeDigest(NamedTuple):
    """The two parts are kept apart because results of earlier releases hold only the first."""

    code: str  # the source, with the plain numbers and arrays that it refers to
    constants: str  # what it reads from dicts, lists, tables, objects and other modules


NO_CODE = CodeDigest("", "")


def code_digest(function: Any) -> CodeDigest:
    functions: list[Any] = []
    code = _digest(_pieces(function, None, functions))
    return CodeDigest(code, _digest(_Constants(functions).pieces()))


def _digest(pieces: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()[:16]


def _pieces(value: Any, module: str | None, seen: list[Any]) -> Iterator[bytes]:
    """Each callable that is met is added to `seen`."""
    value = getattr(value, "py_func", value)
    if isinstance(value, int | float):
        yield repr(float(value)).encode()
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        yield value.tobytes()
    elif callable(value) and not any(value is one for one in seen):
        seen.append(value)
        if inspect.isfunction(value) and module in (None, value.__module__):
            yield _source(value)
            module = value.__module__
        for part in _parts(value, module):
            yield from _pieces(part, module, seen)


class _Constants:
    """The data that some callables can reach. A log or a cache that they write to is left out."""

    def __init__(self, callables: list[Any]) -> None:
        self.callables = callables
        functions = [one for one in callables if inspect.isfunction(one)]
        self.module = functions[0].__module__ if functions else None
        self.functions = [one for one in functions if one.__module__ == self.module]
        self.written = {name for one in self.functions for name in _written_names(one)}
        self.attributes = _attributes_named(self.functions)
        self.seen: dict[int, Any] = {}

    def pieces(self) -> Iterator[bytes]:
        for function in self.functions:
            yield from self._of(_referred_to(function, self.written))
        for one in self.callables:
            if isinstance(one, partial):
                yield from self._of([one.args, one.keywords])
            elif not inspect.isfunction(one):
                yield from self._of_attributes(getattr(one, "__self__", one))

    def _of(self, value: Any) -> Iterator[bytes]:
        if isinstance(value, int | float | np.number | np.bool_):
            yield repr(complex(value)).encode()
        elif isinstance(value, str):
            # A path may differ between two runs of one model.
            yield b"" if "/" in value or "\\" in value else value.encode(errors="replace")
        elif id(value) not in self.seen:
            self.seen[id(value)] = value
            yield from self._of_container(value)

    def _of_container(self, value: Any) -> Iterator[bytes]:
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | xr.DataArray):
            array = np.asarray(value)
            yield from self._of(array.tolist()) if array.dtype.kind == "O" else [array.tobytes()]
        elif isinstance(value, dict | xr.Dataset):
            items = [item for item in value.items() if repr(item[0]) not in self.written]
            yield from self._of(sorted(items, key=lambda item: repr(item[0])))
        elif isinstance(value, list | tuple):
            for item in value:
                yield from self._of(item)
        elif inspect.isfunction(value):
            yield from _pieces(value, self.module, []) if self.functions else ()
        else:
            yield from self._of_attributes(value)

    def _of_attributes(self, owner: Any) -> Iterator[bytes]:
        """Of those that the code names, and what its methods name in turn. No property is run."""
        if type(owner).__module__.startswith("scipy.sparse") and hasattr(owner, "tocoo"):
            matrix = owner.tocoo()
            yield from self._of([matrix.shape, matrix.row, matrix.col, matrix.data])
            return
        if type(owner).__module__.startswith("scipy.interpolate"):
            yield from self._of([getattr(owner, name, None) for name in _OF_INTERPOLANTS])
            return
        names, pending = set(self.attributes), [*self.attributes, "__call__"]
        written = set(self.written)
        while pending:
            member = inspect.getattr_static(owner, pending.pop(), None)
            method = member.fget if isinstance(member, property) else member
            if inspect.isfunction(method) and method.__module__ == self.module:
                pending += _attributes_named([method]) - names
                names.update(pending)
                written.update(_written_names(method))
        for name in sorted(names - written):
            yield from self._of(inspect.getattr_static(owner, name, None))


def _attributes_named(functions: list[Any]) -> set[str]:
    instructions = (one for function in functions for one in _instructions(function.__code__))
    return {one.argval for one in instructions if one.opname.endswith(("_ATTR", "_METHOD"))}


def _written_names(function: Any) -> Iterator[str]:
    """The variables and attributes that a function assigns to, or whose contents it changes.

    Where it changes only one named entry of a dict, that key is given instead, in quotes.
    """
    with suppress(OSError, SyntaxError):
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function)))):
            if not isinstance(node, ast.Attribute | ast.Subscript):
                continue
            mutates = isinstance(node, ast.Attribute) and node.attr in _MUTATORS
            target = node.value if mutates else node
            if mutates or isinstance(node.ctx, ast.Store):
                yield _name_of(target)


def _name_of(target: ast.expr) -> str:
    while isinstance(target, ast.Subscript):
        if isinstance(target.slice, ast.Constant) and isinstance(target.slice.value, str):
            return repr(target.slice.value)
        target = target.value
    return getattr(target, "id", None) or getattr(target, "attr", "")


def _parts(function: Any, module: str | None) -> list[Any]:
    if isinstance(function, partial):
        return [function.func, *function.args, *function.keywords.values()]
    if inspect.isfunction(function):
        return _referred_to(function) if function.__module__ == module else []
    if module:
        return []
    owner = getattr(function, "__self__", function)
    # An object's whole numbers are as likely to count its calls as to set its behaviour.
    held = [one for one in getattr(owner, "__dict__", {}).values() if not isinstance(one, int)]
    return [getattr(function, "__func__", type(function).__call__), *held]


def _referred_to(function: Any, ignored: Collection[str] = ()) -> list[Any]:
    """Its defaults, and what it reads from outside but does not assign."""
    instructions = list(_instructions(function.__code__))
    assigned = {one.argval for one in instructions if one.opname.startswith("STORE")}
    outside = dict(function.__globals__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            outside[name] = cell.cell_contents
    read = {one.argval for one in instructions if one.opname in ("LOAD_GLOBAL", "LOAD_DEREF")}
    values = [outside.get(name) for name in sorted(read.difference(assigned, ignored))]
    return [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values(), *values]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _source(function: Any) -> bytes:
    """Without comments or layout. Where there is none, the bytecode must do."""
    if function.__name__ != "<lambda>":
        with suppress(OSError, SyntaxError):
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function)))).encode()
    operations = [
        (one.opname, None if isinstance(one.argval, CodeType) else one.argrepr)
        for one in _instructions(function.__code__)
    ]
    return repr(operations).encode()
