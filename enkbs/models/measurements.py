"""What a column of the record measures, and with what error."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from enkbs.errors import InputError, suggestion
from enkbs.models.evaluation import number
from enkbs.models.expressions import Expression, parse
from enkbs.models.names import Names, require_known, require_name
from enkbs.models.state_functions import function_expression

_KEYS = "value", "error", "scale", "wrap"
_SCALES = "linear", "log"


@dataclass(frozen=True)
class Measurement:
    """The column is `value` plus a Gaussian error, or its logarithm is that of `value` plus one."""

    value: Expression
    error: Expression  # a standard deviation, in which the name `value` stands for the above
    log: bool = False
    wrap: float = 0.0  # the period of an angle; 0 for anything else

    @property
    def variable(self) -> str | None:
        """The name that is the whole of `value`, if there is one."""
        first, *rest = self.value.program
        return first if isinstance(first, str) and not rest else None

    @property
    def full_error(self) -> Expression:
        """The error with `value` written out."""
        parts = (self.value.program if item == "value" else (item,) for item in self.error.program)
        return Expression(self.error.text, tuple(item for part in parts for item in part))

    def written(self) -> dict[str, Any]:
        """As in a model file."""
        entry: dict[str, Any] = {"value": self.value.text, "error": self.error.text}
        if self.log:
            entry["scale"] = "log"
        if self.wrap:
            entry["wrap"] = self.wrap
        return entry


def exact_observation(variable: str) -> Measurement:
    return Measurement(Expression(variable, (variable,)), Expression("0", (0.0,)))


def read_measurements(
    entries: Mapping[str, Mapping[str, Any]], names: Names
) -> dict[str, Measurement]:
    variables, inputs = dict.fromkeys(names.variables), names.inputs
    measurable = {**variables, **names.definitions}
    known = names.scope
    with_value = known | {"value": None}
    result = {}
    for column, entry in entries.items():
        require_name(column, is_column=True)
        if column in inputs:
            raise InputError(f"The column {column} cannot be both an input and a measurement.")
        _require_parts(column, entry, measurable)
        given, what = entry.get("value", column), f"The value of {column}"
        if callable(given):
            value = function_expression(given, variables, [*names.parameters, *inputs], what)
        else:
            value = parse(given, known, what)
        error = parse(entry.get("error", 0), with_value, f"The error of {column}")
        if "value" in known and "value" in error.names and value.program != ("value",):
            raise InputError(
                f"In the error of {column}, `value` could be the measurement's value or the "
                "model's own name. Rename the latter."
            )
        if not any(name in variables for name in value.names):
            raise InputError(f"The value of {column}, {value.text!r}, has no variable in it.")
        log = entry.get("scale") == "log"
        wrap = number(entry["wrap"], f"The wrap of {column}") if "wrap" in entry else 0.0
        if "wrap" in entry and (wrap <= 0 or log):
            raise InputError(f"The wrap of {column} must be a positive period, on a linear scale.")
        result[column] = Measurement(value, error, log, wrap)
    return result


def _require_parts(column: str, entry: Any, variables: Collection[str]) -> None:
    if not isinstance(entry, Mapping):
        raise InputError(f"Write the measurement {column} as, for example, {{error: 0.1}}.")
    require_known(entry, _KEYS, f"part of the measurement {column} called")
    if "value" not in entry and column not in variables:
        raise InputError(
            f"The measurement {column} is not named after a variable, so it needs a `value`. "
            f"{suggestion(column, variables)}"
        )
    if "error" not in entry and "wrap" not in entry:
        raise InputError(f"The measurement {column} needs an `error`; write 0 for none.")
    if callable(entry.get("error")):
        raise InputError(f"The error of {column} must be a number or text, such as '0.1*value'.")
    if entry.get("scale", "linear") not in _SCALES:
        raise InputError(f"The scale of {column} must be linear or log, not {entry['scale']!r}.")
