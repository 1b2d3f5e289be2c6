"""Turn the raw error that an argument of the wrong type causes into one that names the argument.

Types are looked at only after a failure, so whatever works by duck typing goes on working.
"""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from numbers import Integral, Real
from pathlib import Path
from types import UnionType
from typing import Any, ParamSpec, TypeVar, Union, get_args, get_origin

from enkbs.errors import EnkbsError, InputError

P = ParamSpec("P")
T = TypeVar("T")
_AS_GOOD: dict[Any, Any] = {int: Integral, float: Real, bool: object, Path: os.PathLike}
_AS_GOOD[complex] = object  # a part of ArrayLike, which is too wide to be checked
_WORDS: dict[Any, str] = {
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
    Sequence: "a list",
    Mapping: "a dict",
    Callable: "a function",
}


def public(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def explained(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        except (TypeError, KeyError, AttributeError, IndexError, ValueError) as error:
            if isinstance(error, EnkbsError) or not (why := _misfit(function, arguments, keywords)):
                raise
            raise InputError(why) from error

    return explained


def _misfit(
    function: Callable[..., Any], arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> str:
    signature = inspect.signature(function)
    try:
        given = signature.bind(*arguments, **keywords).arguments
    except TypeError as error:
        return f"{function.__name__}: {error}."
    for name, value in given.items():
        parameter = signature.parameters[name]
        hint = parameter.annotation
        if (
            parameter.kind is not parameter.VAR_KEYWORD
            and hint is not parameter.empty
            and not _fits(value, hint)
        ):
            shown = " ".join(repr(value).split())
            shown = shown if len(shown) < 50 else f"this {type(value).__name__}"
            return f"`{name}` of {function.__name__} must be {_described(hint)}, not {shown}."
    return ""


def _choices(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)


def _fits(value: Any, hint: Any) -> bool:
    return any(_is(value, choice) for choice in _choices(hint))


def _is(value: Any, hint: Any) -> bool:
    kind, inner = get_origin(hint) or hint, get_args(hint)
    if kind is Sequence:
        is_list = isinstance(value, Iterable) and not isinstance(value, Mapping)
        return is_list and getattr(value, "ndim", 1) > 0 and all(_fits(v, inner[0]) for v in value)
    if kind is Mapping:
        return isinstance(value, Mapping) and all(
            _fits(key, inner[0]) and _fits(one, inner[1]) for key, one in value.items()
        )
    try:
        return isinstance(value, _AS_GOOD.get(kind, kind))
    except TypeError:  # as for Any, which no value contradicts
        return True


def _described(hint: Any) -> str:
    kinds = (get_origin(one) or one for one in _choices(hint) if one is not type(None))
    words = (_WORDS.get(kind) or f"a {kind.__name__}" for kind in kinds)
    plain = (word.replace("a Finding", "what fit or discover returned") for word in words)
    return " or ".join(dict.fromkeys(word for word in plain if "_" not in word))
