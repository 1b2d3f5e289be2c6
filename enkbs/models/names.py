"""What a model may call its variables, parameters, inputs and measurements."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from enkbs.errors import InputError, suggestion
from enkbs.models.expressions import NAME, RESERVED, Expression, OnGrid

_FIRST_DERIVATIVE = re.compile(rf"d ?({NAME}) ?/ ?dt|d/dt ?\(?({NAME})\)?|({NAME})['′](?:\(t\))?")
_HIGHER_DERIVATIVE = re.compile(
    rf"d\^?[2-9²³] ?({NAME}) ?/ ?dt.*|({NAME})(?:['′]{{2,}}|[\"″])(?:\(t\))?"
)


class Names(NamedTuple):
    """All that a model's expressions may use."""

    variables: tuple[str, ...]
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    definitions: Mapping[str, Expression]
    stencils: OnGrid | None = None
    maps: tuple[str, ...] = ()  # the parameters that vary in space
    events: tuple[str, ...] = ()  # those inputs that only their own event may read

    @property
    def rows(self) -> tuple[str, ...]:
        return (*self.variables, *self.inputs)

    @property
    def scope(self) -> dict[str, Expression | OnGrid | None]:
        """As `parse` takes them."""
        axes = dict.fromkeys(self.stencils.axes, self.stencils) if self.stencils else {}
        rows = (name for name in self.rows if name not in self.events)
        return {
            **dict.fromkeys([*rows, *self.parameters, *self.maps]),
            **axes,
            **self.definitions,
        }


def is_name(text: Any) -> bool:
    return isinstance(text, str) and bool(re.fullmatch(NAME, text)) and text not in RESERVED


def require_name(name: Any, is_column: bool) -> None:
    if not isinstance(name, str) or not re.fullmatch(NAME, name):
        raise InputError(f"{name!r} is not a name: {_remedy(str(name))}")
    if name in RESERVED or (name == "time" and is_column):
        raise InputError(f"The name {name!r} is reserved; choose another.")


def _remedy(text: str) -> str:
    if match := _HIGHER_DERIVATIVE.fullmatch(text):
        name = match[match.lastindex or 0]
        return (
            f"equations are of first order, so give the velocity a name: `{name}: {name}_rate`, "
            f"and `{name}_rate:` with the acceleration."
        )
    if match := _FIRST_DERIVATIVE.fullmatch(text):
        name = match[match.lastindex or 0]
        return f"write `{name}:` alone, and its rate of change after that."
    return "use letters, digits and _, a letter first."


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
                    f"{name!r} is used twice among the variables, inputs, parameters and axes."
                )
            seen.add(name)


def require_known(names: Iterable[str], known: Collection[str], kind: str) -> None:
    present = set(known)
    for name in names:
        if name not in present:
            raise InputError(f"There is no {kind} {name!r}. {suggestion(str(name), known)}")


def left_side(variable: str, is_map: bool) -> str:
    return f"next {variable}" if is_map else f"d{variable}/dt"


def truth_name(variable: str) -> str:
    """The column for a variable's true value, where a measurement has taken its own name."""
    return f"{variable}_true"
