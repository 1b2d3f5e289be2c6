"""Arithmetic from text, parsed to a postfix program of whitelisted operations.

Nothing here or downstream evaluates text as Python, so an expression can never run code.
"""

import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from enkbs.errors import InputError, suggestion

MAX_LENGTH = 20_000
MAX_DEPTH = 100
NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
RESERVED = ("t", "pi")
FUNCTIONS = dict.fromkeys(
    (
        *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
        *("exp", "log", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil"),
    ),
    1,
) | dict.fromkeys(("min", "max", "atan2"), 2)
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_TOKEN = re.compile(rf"{NUMBER}|{NAME}|\*\*|\S")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "²": "^2", "³": "^3"})

T = TypeVar("T")


class Operation(NamedTuple):
    """An operator, `neg` or a function, with the number of values that it takes."""

    name: str
    arity: int


@dataclass(frozen=True)
class Expression:
    text: str
    program: tuple[float | str | Operation, ...]

    @property
    def names(self) -> set[str]:
        return {item for item in self.program if isinstance(item, str)}

    def fold(self, leaf: Callable[[float | str], T], apply: Callable[..., T]) -> T:
        """Evaluate with `leaf(number or name)` and `apply(operation, *arguments)`."""
        stack: list[T] = []
        for item in self.program:
            if isinstance(item, Operation):
                stack[-item.arity :] = [apply(item.name, *stack[-item.arity :])]
            else:
                stack.append(leaf(item))
        return stack[0]


def parse(text: str | float, names: Collection[str], where: str) -> Expression:
    """Parse an expression in `names`, `t` and `pi`. Errors begin with `where`."""
    text = str(text).strip()
    if len(text) > MAX_LENGTH:
        raise InputError(f"{where} has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    parser = _Parser(text, names, where)
    parser.sum()
    if parser.next:
        raise parser.unexpected("an operator such as + or *")
    return Expression(text, tuple(parser.program))


class _Parser:
    """Recursive descent. Operators associate as in Python, which fixes the rounding."""

    def __init__(self, text: str, names: Collection[str], where: str) -> None:
        self.text = text
        self.names = names
        self.where = where
        self.tokens = ["", *reversed(_TOKEN.findall(text.translate(_TYPOGRAPHY)))]
        self.program: list[float | str | Operation] = []
        self.depth = 0

    @property
    def next(self) -> str:
        return self.tokens[-1]

    def error(self, problem: str) -> InputError:
        shown = self.text if len(self.text) < 80 else self.text[:77] + "..."
        return InputError(f"{self.where}, {shown!r}: {problem}")

    def unexpected(self, wanted: str) -> InputError:
        found = repr(self.next) if self.next else "the end"
        return self.error(f"expected {wanted} but found {found}.")

    def take(self, *tokens: str) -> str:
        return self.tokens.pop() if self.next in tokens else ""

    def sum(self) -> None:
        self.product()
        while operator := self.take("+", "-"):
            self.product()
            self.program.append(Operation(operator, 2))

    def product(self) -> None:
        self.power()
        while operator := self.take("*", "/"):
            self.power()
            self.program.append(Operation(operator, 2))

    def power(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise self.error(f"it is nested more than {MAX_DEPTH} deep.")
        if sign := self.take("+", "-"):
            self.power()
            if sign == "-":
                self.program.append(Operation("neg", 1))
        else:
            self.atom()
            if self.take("^", "**"):
                self.power()
                self.program.append(Operation("^", 2))
        self.depth -= 1

    def atom(self) -> None:
        if self.take("("):
            self.sum()
            self.close()
        elif re.fullmatch(NUMBER, self.next):
            if math.isinf(float(self.next)):
                raise self.error(f"{self.next} is too large a number.")
            self.program.append(float(self.tokens.pop()))
        elif not re.fullmatch(NAME, self.next):
            raise self.unexpected("a number, a name or '('")
        elif self.tokens[-2] == "(":
            self.call(self.tokens.pop())
        elif self.next in self.names or self.next in RESERVED:
            name = self.tokens.pop()
            self.program.append(math.pi if name == "pi" else name)
        else:
            hint = suggestion(self.next, self.names)
            raise self.error(f"{self.next!r} is not a variable or a parameter. {hint}")

    def call(self, written: str) -> None:
        name = _ALIASES.get(written, written)
        if name not in FUNCTIONS:
            hint = "Write * to multiply." if name in self.names else suggestion(name, FUNCTIONS)
            raise self.error(f"{written!r} is not a function. {hint}")
        count = 0
        while self.take("," if count else "("):
            self.sum()
            count += 1
        self.close()
        if count != FUNCTIONS[name]:
            raise self.error(f"{written} takes {FUNCTIONS[name]} argument(s), not {count}.")
        self.program.append(Operation(name, count))

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected("an operator or ')'")
