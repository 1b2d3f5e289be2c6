"""Expressions multiplied out, so that `x*y`, `y*x` and `y*(x + 0)` are known to be one term."""

from collections.abc import Mapping
from hashlib import blake2b
from typing import TypeAlias

from enkbs.models.expressions import Expression

# A factor is a variable, or a digest of a part that is not polynomial, such as sin(x).
Monomial: TypeAlias = tuple[str, ...]
Polynomial: TypeAlias = dict[Monomial, float]

_MAX_PRODUCTS = 10_000


def expand(expression: Expression, parameters: Mapping[str, float]) -> Polynomial:
    def leaf(item: float | str) -> Polynomial:
        if isinstance(item, str) and item not in parameters:
            return {(item,): 1.0}
        return _sum({}, {(): parameters[item] if isinstance(item, str) else item}, 1)

    return expression.fold(leaf, _apply)


def _apply(name: str, *arguments: Polynomial) -> Polynomial:
    if name == "neg":
        return _sum({}, arguments[0], -1)
    if len(arguments) != 2:
        return _opaque(name, *arguments)
    left, right = arguments
    number = right[()] if right.keys() == {()} else None
    if name in "+-":
        return _sum(left, right, 1 if name == "+" else -1)
    if name == "*":
        return _product(left, right)
    if name == "/":
        return _product(left, {(): 1 / number} if number else _opaque("1/", right))
    if name == "^" and number and number in range(1, 17):
        result = left
        for _ in range(int(number) - 1):
            result = _product(result, left)
        return result
    return _opaque(name, left, right)


def _opaque(name: str, *arguments: Polynomial) -> Polynomial:
    spelling = repr([sorted(argument.items()) for argument in arguments])
    return {(f"{name}({blake2b(spelling.encode(), digest_size=12).hexdigest()})",): 1.0}


def _sum(left: Polynomial, right: Polynomial, factor: float) -> Polynomial:
    total = {key: left.get(key, 0.0) + factor * right.get(key, 0.0) for key in left | right}
    return {key: value for key, value in total.items() if value}


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > _MAX_PRODUCTS or any(len(key) > 64 for key in left | right):
        return _opaque("*", left, right)
    total: Polynomial = {}
    for first, a in left.items():
        for second, b in right.items():
            key = tuple(sorted(first + second))
            total[key] = total.get(key, 0.0) + a * b
    return _sum({}, total, 1)
