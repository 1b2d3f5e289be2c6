"""Compile a user's function once in each process, however often its model is unpickled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any
from uuid import UUID, uuid4
from weakref import WeakValueDictionary

from enkbs.models.fields import Field

_made_here: WeakValueDictionary[UUID, Field] = WeakValueDictionary()
_unpickled: dict[UUID, Field | None] = {}  # kept, since Numba never frees its code anyway


def compiled_once(field: Field) -> Field:
    """The field with a token in its recipe, by which its copies know each other."""
    token = uuid4()
    marked = _made_here[token] = replace(field, recipe=(_found, (token, *field.recipe)))
    return marked


def _found(token: UUID, build: Callable[..., Any], arguments: tuple[Any, ...]) -> Field | None:
    if field := _made_here.get(token):
        return field
    if token not in _unpickled:
        field = build(*arguments)
        _unpickled[token] = field and replace(field, recipe=(_found, (token, build, arguments)))
    return _unpickled[token]
