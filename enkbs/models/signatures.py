"""What a user's function asks for, and a call that gives it just that."""

import dis
import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any

from enkbs.errors import InputError


def arguments_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    if not callable(function):
        raise InputError(f"Expected a function, not {str(function)[:40]!r}.")
    return list(inspect.signature(getattr(function, "py_func", function)).parameters.values())


def wanted_names(arguments: Sequence[inspect.Parameter], names: Collection[str]) -> list[str]:
    """Those of the names that these arguments take. Any other argument needs a default."""
    for argument in arguments:
        named = argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
        if named and argument.default is argument.empty and argument.name not in names:
            raise InputError(
                f"The function takes {argument.name!r}, which is not a parameter or an input."
            )
    takes_all = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
    taken = {argument.name for argument in arguments}
    return [name for name in names if takes_all or name in taken]


def names_read(function: Callable[..., Any], names: Collection[str]) -> frozenset[str]:
    """Of `function(state, t, **parameters)`: the names that it takes, and `t` unless it is idle."""
    wanted = wanted_names(arguments_of(function)[2:], names)
    return frozenset([*wanted, "t"] if _reads_time(function) else wanted)


def _reads_time(function: Callable[..., Any]) -> bool:
    function = getattr(function, "py_func", function)
    if not inspect.isfunction(function) or function.__code__.co_argcount < 2:
        return True
    name = function.__code__.co_varnames[1]
    operands = (instruction.argval for instruction in dis.get_instructions(function))
    return any(name in (one if isinstance(one, tuple) else (one,)) for one in operands)
