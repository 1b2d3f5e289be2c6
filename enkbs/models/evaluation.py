"""Expressions evaluated by NumPy, for work that is done once and not in a kernel."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from enkbs.errors import InputError
from enkbs.models.expressions import DELAY, Expression, parse

_UFUNCS = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "neg": np.negative,
    "min": np.minimum,
    "max": np.maximum,
}
_FLAGS = {"true": True, "yes": True, "false": False, "no": False}
_COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


def operate(name: Any, *arguments: Any) -> Any:
    """A condition is 1 or 0, and NaN if it is not defined."""
    if callable(name):
        return name(*arguments)
    if name in _COMPARISONS:
        return np.where(np.isnan(np.maximum(*arguments)), np.nan, _COMPARISONS[name](*arguments))
    if name == DELAY:  # see delays.py
        return arguments[0]
    if name == "where":
        return np.where(np.isnan(arguments[0]), np.nan, np.where(*arguments))
    return (_UFUNCS.get(name) or getattr(np, name))(*arguments)


def value_of(expression: Expression, given: Mapping[str, Any]) -> Any:
    """The expression for the given numbers or arrays; NaN where it is not defined."""
    with np.errstate(all="ignore"):
        return expression.fold(lambda item: given[item] if isinstance(item, str) else item, operate)


def number(value: Any, what: str) -> float:
    """A finite number, which text may give as arithmetic, such as 8/3 or 2*pi."""
    result = math.nan
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        try:
            result = float(value_of(parse(str(value), (), what), {"t": math.nan}))
        except InputError:
            result = math.nan
    if not math.isfinite(result):
        raise InputError(f"{what} must be a finite number, not {str(value)[:40]!r}.")
    return result


def flag(value: Any, what: str) -> bool:
    """Read true or false, which a model file gives as text."""
    if (found := _FLAGS.get(str(value).casefold())) is None:
        raise InputError(f"{what} must be true or false, not {value!r}.")
    return found


Undefined: TypeAlias = tuple[str, dict[str, float]]  # an operation, and its names' values there


class _Part(NamedTuple):
    value: Any
    text: str
    names: frozenset[str]
    undefined: Undefined | None = None


def undefined_part(expression: Expression, given: Mapping[str, Any]) -> Undefined | None:
    """The first operation that is not defined for some entry of the arrays."""

    def leaf(item: float | str) -> _Part:
        if isinstance(item, str):
            return _Part(given[item], item, frozenset([item]))
        return _Part(item, f"{item:g}", frozenset())

    def apply(name: str, *parts: _Part) -> _Part:
        arguments = np.array(np.broadcast_arrays(*(np.atleast_1d(part.value) for part in parts)))
        value = operate(name, *arguments)
        text = _spell(name, [part.text for part in parts])
        names = frozenset().union(*(part.names for part in parts))
        found = next((part.undefined for part in parts if part.undefined), None)
        if name == "where" and np.isfinite(value).all():
            found = None  # it was in the branch not taken
        at_a_pole = np.isinf(value) & (arguments == 0).any(axis=0)
        undefined = (np.isnan(value) | at_a_pole) & np.isfinite(arguments).all(axis=0)
        if undefined.any() and not found:
            entry = undefined.argmax()
            there = {n: float(np.broadcast_to(given[n], value.shape)[entry]) for n in names}
            found = _bare(text), there
        return _Part(value, text, names, found)

    with np.errstate(all="ignore"):
        return expression.fold(leaf, apply).undefined if expression.is_text else None


def spelled(expression: Expression) -> str:
    """Write out a program, which may be only a part of what its text says."""

    def leaf(item: float | str) -> str:
        return item if isinstance(item, str) else f"{item:.15g}"

    return _bare(expression.fold(leaf, lambda name, *parts: _spell(name, list(parts))))


def _spell(name: str, arguments: list[str]) -> str:
    if name == "neg":
        return f"-{arguments[0]}"
    if name.isalnum():
        return f"{name}({', '.join(map(_bare, arguments))})"
    return f"({arguments[0]} {name} {arguments[1]})"


def _bare(text: str) -> str:
    return text[1:-1] if text.startswith("(") else text
