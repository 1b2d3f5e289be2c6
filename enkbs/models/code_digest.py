"""A digest of a user's function, by which a later process can tell that it has changed.

It covers the source, the numbers and arrays that the function refers to, and the functions of its
own module that it calls. It cannot see files or other programs.
"""

import ast
import dis
import hashlib
import inspect
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType
from typing import Any

import numpy as np


def code_digest(function: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(function, None, set()):
        digest.update(piece)
    return digest.hexdigest()[:16]


def _pieces(value: Any, module: str | None, seen: set[int]) -> Iterator[bytes]:
    value = getattr(value, "py_func", value)
    if isinstance(value, int | float):
        yield repr(float(value)).encode()
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        yield value.tobytes()
    elif callable(value) and id(value) not in seen:
        seen.add(id(value))
        if inspect.isfunction(value) and module in (None, value.__module__):
            yield _source(value)
            module = value.__module__
        for part in _parts(value, module):
            yield from _pieces(part, module, seen)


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


def _referred_to(function: Any) -> list[Any]:
    """Its defaults, and what it reads from outside but does not assign."""
    instructions = list(_instructions(function.__code__))
    assigned = {one.argval for one in instructions if one.opname.startswith("STORE")}
    outside = dict(function.__globals__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            outside[name] = cell.cell_contents
    read = {one.argval for one in instructions if one.opname in ("LOAD_GLOBAL", "LOAD_DEREF")}
    values = [outside.get(name) for name in sorted(read - assigned)]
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
