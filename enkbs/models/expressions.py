"""Arithmetic from text, parsed to a postfix program of whitelisted operations.

Nothing here or downstream evaluates text as Python, so an expression can never run code.
"""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

from enkbs.errors import InputError, suggestion

MAX_LENGTH = 20_000
MAX_DEPTH = 100
MAX_DERIVATIVE = 6
MAX_PROGRAM = 200_000  # names, numbers and operations, with the definitions written out
NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
RESERVED = ("t", "pi")
FUNCTIONS = dict.fromkeys(
    (
        *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
        *("exp", "log", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil"),
    ),
    1,
) | {"min": 2, "max": 2, "atan2": 2, "where": 3}
DELAY = "delay"
COMPARISONS = "<", "<=", ">", ">=", "==", "!="
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_DERIVATIVES = "diff", "laplacian"
_TOKEN = re.compile(rf"{NUMBER}|{NAME}|\*\*|[<>=!]=|\S")
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "²": "^2", "³": "^3", "≤": "<=", "≥": ">=", "≠": "!="}
)
_SWITCH = "Write a switch as where(condition, a, b), such as where(t < 5, 1, 0)."
_REMEDIES = {
    **dict.fromkeys(("if", "else", "then", "ifelse", "piecewise", "heaviside", "?"), _SWITCH),
    **dict.fromkeys(("and", "&"), "For `and`, multiply the conditions: (x > 0)*(y > 0)."),
    **dict.fromkeys(("or", "|"), "For `or`, take max(x > 0, y > 0)."),
    **dict.fromkeys((*_DERIVATIVES, "["), "Neighbours and derivatives need a `grid`."),
    "=": "Give the right side alone, and compare with ==.",
    "'": "Make the derivative a variable of its own, as with `x: v` and `v: -x`.",
}
_DELAY = (
    "Write the name alone for its value now, and delay(x, tau) for its value a time tau earlier."
)

T = TypeVar("T")


class Operation(NamedTuple):
    """An operator, `neg` or a function, with the number of values that it takes."""

    name: Any  # text; or a Python function, which only Python code can have put here
    arity: int


Program: TypeAlias = Sequence[float | str | Operation]


class OnGrid(Protocol):
    """It writes out neighbours and derivatives. In a scope, each axis's name stands for it."""

    @property
    def axes(self) -> tuple[str, ...]: ...

    @property
    def sphere(self) -> tuple[str, ...]: ...

    def laplacian(self, program: Program) -> Program: ...

    def shifted(self, program: Program, offsets: Mapping[str, int]) -> Program: ...

    def derivative(self, program: Program, name: str, times: int) -> Program: ...


@dataclass(frozen=True)
class Expression:
    text: str
    program: tuple[float | str | Operation, ...]

    @cached_property
    def leaves(self) -> frozenset[str]:
        """The names, and on a grid also neighbours such as `u[1,0]`."""
        return frozenset(item for item in self.program if isinstance(item, str))

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(leaf.partition("[")[0] for leaf in self.leaves)

    @cached_property
    def is_text(self) -> bool:
        """Whether it has no Python function in it."""
        return not any(isinstance(one, Operation) and callable(one.name) for one in self.program)

    @cached_property
    def has_delay(self) -> bool:
        return any(isinstance(one, Operation) and one.name == DELAY for one in self.program)

    def then(self, operation: str, *numbers: float) -> "Expression":
        """With an operation applied to it, and to any further numbers."""
        applied = Operation(operation, 1 + len(numbers))
        return Expression(self.text, (*self.program, *numbers, applied))

    def fold(self, leaf: Callable[[float | str], T], apply: Callable[..., T]) -> T:
        """Evaluate with `leaf(number or name)` and `apply(operation, *arguments)`."""
        stack: list[T] = []
        for item in self.program:
            if isinstance(item, Operation):
                stack[-item.arity :] = [apply(item.name, *stack[-item.arity :])]
            else:
                stack.append(leaf(item))
        return stack[0]


ZERO = Expression("0", (0.0,))


def operations(expression: Expression) -> Iterator[tuple[Any, list[int]]]:
    """Each operation, inner ones first, with the places of its arguments and then of itself."""
    starts: list[int] = []  # where each value on the stack begins in the program
    for at, item in enumerate(expression.program):
        if isinstance(item, Operation):
            yield item.name, [*starts[-item.arity :], at]
            del starts[len(starts) - item.arity + 1 :]
        else:
            starts.append(at)


def subexpression(expression: Expression, start: int, stop: int) -> Expression:
    return Expression(expression.text, expression.program[start:stop])


def degree(expression: Expression, rows: Collection[str]) -> float:
    """Return the degree in these names; it is infinite for no polynomial."""

    def leaf(item: float | str) -> float:
        return float(item in rows)

    def apply(name: Any, *degrees: float) -> float:
        if name in ("+", "-", "neg"):
            return max(degrees)
        if name == "*" or (name == "/" and not degrees[1]):
            return sum(degrees)
        return math.inf if any(degrees) else 0.0

    return expression.fold(leaf, apply)


def plus(first: str, second: str) -> str:
    """Write the sum of two expressions. Only a comparison binds less tightly than a sum."""
    parts = (
        f"({one})" if re.search("[<>=≤≥≠]", one) else one for one in (first, second) if one != "0"
    )
    return " + ".join(parts).replace(" + -", " - ") or "0"


def parse(text: str | float, names: Collection[str], where: str) -> Expression:
    """Parse an expression in `names`, `t` and `pi`. Errors begin with `where`.

    A name that `names` maps to an expression stands for that expression.
    """
    text = str(text).strip()
    if len(text) > MAX_LENGTH:
        raise InputError(f"{where} has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    parser = _Parser(text, names, where)
    parser.comparison()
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
        return self.error(f"expected {wanted} but found {found}. {self.remedy(self.next)}".strip())

    def remedy(self, token: str) -> str:
        """For what another language would allow."""
        if token == "[" and self.tokens[-2] == "t":
            return _DELAY
        return "" if token in self.names else _REMEDIES.get(token.casefold(), "")

    def extend(self, program: Collection[float | str | Operation]) -> None:
        self.program.extend(program)
        if len(self.program) > MAX_PROGRAM:
            raise self.error(f"written out, it has more than {MAX_PROGRAM:,} parts.")

    def take(self, *tokens: str) -> str:
        return self.tokens.pop() if self.next in tokens else ""

    def comparison(self) -> None:
        """As on paper, a < x < b means both."""
        self.sum()
        middle: list[float | str | Operation] = []
        while operator := self.take(*COMPARISONS):
            self.extend(middle)
            first = len(self.program)
            self.sum()
            both = [Operation("*", 2)] if middle else []
            middle = self.program[first:]
            self.program += [Operation(operator, 2), *both]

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
            first = len(self.program)
            self.atom()
            while self.next == "[" and self.tokens[-2] != "t" and (grid := self.grid()):
                self.rewrite(first, grid.shifted, self.offsets(grid))
            if self.take("^", "**"):
                self.power()
                self.program.append(Operation("^", 2))
        self.depth -= 1

    def atom(self) -> None:
        if self.take("("):
            self.comparison()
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
            defined = self.names.get(name) if isinstance(self.names, Mapping) else None
            plain = [math.pi if name == "pi" else name]
            self.extend(defined.program if isinstance(defined, Expression) else plain)
        else:
            hint = self.remedy(self.next) or suggestion(self.next, self.names)
            raise self.error(f"{self.next!r} is not a variable or a parameter. {hint}")

    def call(self, written: str) -> None:
        name = _ALIASES.get(written, written)
        if name in _DERIVATIVES and (grid := self.grid()):
            self.derivative(name, grid)
            return
        if name not in FUNCTIONS and name != DELAY:
            hint = self.remedy(name) or suggestion(name, FUNCTIONS)
            if name in self.names:
                hint = "Write * to multiply."
            if name == "lag" or (name in self.names and self.tokens[-2] == "t"):
                hint = _DELAY
            raise self.error(f"{written!r} is not a function. {hint}")
        count = 0
        while self.take("," if count else "("):
            self.comparison()
            count += 1
        self.close()
        if name == DELAY and count not in (2, 3):
            raise self.error("write a delay as delay(x, tau), or as delay(x, tau, value before).")
        if count != FUNCTIONS.get(name, count):
            raise self.error(f"{written} takes {FUNCTIONS[name]} argument(s), not {count}.")
        self.program.append(Operation(name, count))

    def grid(self) -> OnGrid | None:
        meanings = self.names.values() if isinstance(self.names, Mapping) else ()
        return next((one for one in meanings if not isinstance(one, Expression | None)), None)

    def offsets(self, grid: OnGrid) -> dict[str, int]:
        """From `[x+1, y-2]`."""
        found: dict[str, int] = {}
        while self.take("," if found else "["):
            axis = self.axis(grid)
            sign = self.take("+", "-")
            found[axis] = found.get(axis, 0) + (int(sign + self.whole_number()) if sign else 0)
        if not self.take("]"):
            raise self.unexpected(f"a neighbour such as [{grid.axes[0]}+1]")
        return found

    def derivative(self, name: str, grid: OnGrid) -> None:
        """`diff(u, x)`, `diff(u, x, 2)` or `laplacian(u)`."""
        first = len(self.program)
        self.take("(")
        self.comparison()
        if name == "laplacian":
            self.rewrite(first, grid.laplacian)
        elif self.take(","):
            axis = self.axis(grid)
            times = int(self.whole_number()) if self.take(",") else 1
            if not 1 <= times <= MAX_DERIVATIVE:
                raise self.error(f"diff takes derivatives from 1 to {MAX_DERIVATIVE}, not {times}.")
            self.rewrite(first, grid.derivative, axis, times)
        else:
            raise self.unexpected(f"an axis, as in diff(u, {grid.axes[0]}),")
        self.close()

    def axis(self, grid: OnGrid) -> str:
        if self.next not in grid.axes:
            raise self.unexpected(f"an axis ({', '.join(grid.axes)})")
        return self.tokens.pop()

    def whole_number(self) -> str:
        if not re.fullmatch("[0-9]{1,9}", self.next):
            raise self.unexpected("a whole number")
        return self.tokens.pop()

    def rewrite(self, first: int, change: Callable[..., Program], *arguments: Any) -> None:
        """Replace the program from `first` on."""
        try:
            changed = change(self.program[first:], *arguments)
        except InputError as error:
            raise self.error(str(error)) from None
        del self.program[first:]
        self.extend(changed)

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected("an operator or ')'")
