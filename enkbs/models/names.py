"""What a model may call its variables, parameters, inputs and measurements."""

import re
from collections.abc import Collection, Iterable
from typing import Any

from enkbs.errors import InputError, suggestion
from enkbs.models.expressions import NAME, RESERVED


def require_name(name: Any, is_column: bool) -> None:
    if not isinstance(name, str) or not re.fullmatch(NAME, name):
        raise InputError(f"{name!r} is not a name: use letters, digits and _, a letter first.")
    if name in RESERVED or (name == "time" and is_column):
        raise InputError(f"The name {name!r} is reserved; choose another.")


def require_distinct(
    variables: Collection[str], inputs: Iterable[str], parameters: Iterable[str]
) -> None:
    if not variables:
        raise InputError("A model needs at least one variable.")
    seen: set[str] = set()
    for names, is_column in ((variables, True), (inputs, True), (parameters, False)):
        for name in names:
            require_name(name, is_column)
            if name in seen:
                raise InputError(
                    f"{name!r} is used twice among the variables, inputs and parameters."
                )
            seen.add(name)


def require_known(names: Iterable[str], known: Collection[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"There is no {kind} {name!r}. {suggestion(str(name), known)}")


def truth_name(variable: str) -> str:
    """The column for a variable's true value, where a measurement has taken its own name."""
    return f"{variable}_true"
