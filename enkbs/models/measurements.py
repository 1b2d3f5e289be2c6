"""What a column of the record measures, and how its values scatter about that."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from enkbs.errors import InputError, suggestion
from enkbs.models.distributions.family import FAMILIES, Family, Link
from enkbs.models.error_correlation import ErrorCorrelation, correlated_columns, split_correlation
from enkbs.models.evaluation import flag, number, value_of
from enkbs.models.expressions import ZERO, Expression, parse
from enkbs.models.grids.boxes import read_footprint
from enkbs.models.grids.grid import Grid
from enkbs.models.names import Names, is_name, require_known, require_name
from enkbs.models.state_functions import function_expression

_SHAPES = {family.shape: name for name, family in FAMILIES.items() if family.shape}
_KEYS = "value", "error", "correlation", "footprint", "scale", "wrap", "total", "distribution"
_SCALES = "linear", "log"
_INDEPENDENT = ErrorCorrelation()


@dataclass(frozen=True)
class Measurement:
    """The column is drawn about `value`; or its logarithm is, about that of `value`."""

    value: Expression
    error: Expression  # a standard deviation or a scale, in which `value` stands for the above
    log: bool = False
    wrap: float = 0.0  # the period of an angle; 0 for anything else
    total: bool = False  # it is the integral of `value` since the column's last value
    distribution: str = "gaussian"
    shape: Expression = ZERO  # the dispersion, the trials or the degrees
    of_error: bool = False  # the state shows in the size of the error, and not in the value
    correlation: ErrorCorrelation = _INDEPENDENT
    footprint: tuple[float, ...] = ()  # by axis, the width of the box that it averages over

    @property
    def family(self) -> Family:
        return FAMILIES[self.distribution]

    @property
    def link(self) -> Link:
        """How the family's numbers follow from the prediction h."""
        return Link.LOG_ERROR if self.of_error else self.family.link

    @property
    def is_gaussian(self) -> bool:
        """Whether the value is its prediction plus a Gaussian error."""
        return self.distribution == "gaussian" and not self.of_error

    @property
    def has_error(self) -> bool:
        return self.family.counts or self.error.program != ZERO.program

    @property
    def variable(self) -> str | None:
        """The variable of which the column is a reading, if there is one."""
        first, *rest = self.value.program
        derived = rest or self.total or self.footprint or self.link in (Link.LOGIT, Link.LOG_ERROR)
        return first if isinstance(first, str) and not derived and "[" not in first else None

    @property
    def full_error(self) -> Expression:
        """The error with `value` written out."""
        return self._written_out(self.error)

    @property
    def full_shape(self) -> Expression:
        return self._written_out(self.shape)

    @property
    def predicted(self) -> Expression:
        """What the members predict, before any logarithm or logit is taken."""
        return self.full_error.then("abs") if self.of_error else self.value

    @property
    def transform(self) -> Link:
        """Which of those is taken."""
        return Link.LOG if self.log or self.of_error else self.family.link

    @property
    def names(self) -> frozenset[str]:
        parts = self.full_error, self.full_shape, *self.correlation.expressions
        return self.value.names.union(*(one.names for one in parts))

    @property
    def leaves(self) -> frozenset[str]:
        return self.value.leaves | self.full_error.leaves | self.full_shape.leaves

    def numbers(self, given: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        """Evaluate the value, the error and the shape of the distribution, for these names."""
        value, error, shape = self.value, self.full_error, self.full_shape
        return value_of(value, given), value_of(error, given), value_of(shape, given)

    def rewritten(self, change: Callable[[Expression], Expression]) -> "Measurement":
        """Return the measurement with this change to its value, its error and its shape."""
        value, error, shape = map(change, (self.value, self.error, self.shape))
        return replace(self, value=value, error=error, shape=shape)

    def _written_out(self, expression: Expression) -> Expression:
        if "value" not in expression.program:
            return expression
        parts = (self.value.program if item == "value" else (item,) for item in expression.program)
        return Expression(expression.text, tuple(item for part in parts for item in part))

    def written(self, axes: tuple[str, ...]) -> dict[str, Any]:
        """Return the entry of a model file whose grid has these axes."""
        entry: dict[str, Any] = {"value": self.value.text}
        if self.total:
            entry["total"] = True
        if self.footprint:
            entry["footprint"] = dict(zip(axes, self.footprint, strict=True))
        if not self.family.counts:
            entry |= self.correlation.written(self.error.text, axes)
        if self.distribution != "gaussian":
            entry["distribution"] = self.distribution
        if self.family.shape:
            entry[self.family.shape] = self.shape.text
        if self.log:
            entry["scale"] = "log"
        if self.wrap:
            entry["wrap"] = self.wrap
        return entry


def exact_observation(variable: str) -> Measurement:
    return Measurement(Expression(variable, (variable,)), ZERO)


def trial_columns(entries: Any, declared: Collection[str]) -> list[str]:
    """The names of `trials` that the model does not declare. They are columns of the record."""
    parts = entries.values() if isinstance(entries, Mapping) else ()
    trials = (entry.get("trials") for entry in parts if isinstance(entry, Mapping))
    return [str(name) for name in trials if is_name(name) and name not in declared]


def read_measurements(
    entries: Mapping[str, Mapping[str, Any]], names: Names, grid: Grid | None
) -> dict[str, Measurement]:
    measurable = {**dict.fromkeys(names.variables), **names.definitions}
    reader = _Reader(names)
    result = {}
    for column, entry in entries.items():
        require_name(column, is_column=True)
        if column in names.inputs:
            raise InputError(f"The column {column} cannot be both an input and a measurement.")
        if names.stencils and column in names.stencils.axes:
            raise InputError(f"The column {column} cannot be both an axis and a measurement.")
        _require_parts(column, entry, measurable)
        rest, correlation = split_correlation(column, entry, names)
        result[column] = replace(reader.read(column, rest), correlation=correlation)
        if "footprint" in entry:
            result[column] = _with_footprint(
                column, result[column], entry["footprint"], names, grid
            )
        if names.stencils and result[column].total and not result[column].value.is_text:
            raise InputError(f"{column} is a total on a grid, so its value must be given as text.")
    for column in correlated_columns({name: one.correlation for name, one in result.items()}):
        if not (result[column].is_gaussian and result[column].has_error):
            raise InputError(
                f"The error of {column} is correlated, so it must be Gaussian, not 0, and added "
                "to a value that has a variable in it."
            )
    return result


def _with_footprint(
    column: str, one: Measurement, given: Any, names: Names, grid: Grid | None
) -> Measurement:
    footprint = read_footprint(column, given, grid)
    reads_state = (one.full_error.names | one.full_shape.names) & set(names.variables)
    if one.transform or one.wrap or reads_state:
        raise InputError(
            f"{column} has a footprint, so its error must be added to the average and must not "
            "depend on a variable. It cannot be a count or an angle, or have `scale: log`."
        )
    return replace(one, footprint=footprint)


class _Reader:
    def __init__(self, names: Names) -> None:
        self.variables = dict.fromkeys(names.variables)
        self.numbers = [*names.parameters, *names.inputs]
        self.known = names.scope
        self.with_value = self.known | {"value": None}

    def read(self, column: str, entry: Mapping[str, Any]) -> Measurement:
        given, what = entry.get("value", column), f"The value of {column}"
        if callable(given):
            value = function_expression(given, self.variables, self.numbers, what)
        else:
            value = parse(given, self.known, what)
        distribution = _distribution(column, entry)
        family = FAMILIES[distribution]
        error = self._number(column, entry, "error", value)
        of_error = not self._has_variable(value)
        if of_error and not self._has_variable(error):
            raise InputError(f"The value of {column}, {value.text!r}, has no variable in it.")
        one = Measurement(
            value=value,
            error=error,
            log=entry.get("scale") == "log",
            wrap=number(entry["wrap"], f"The wrap of {column}") if "wrap" in entry else 0.0,
            total=flag(entry.get("total", False), f"The total of {column}"),
            distribution=distribution,
            shape=self._number(column, entry, family.shape, value),
            of_error=of_error,
        )
        if "wrap" in entry and (one.wrap <= 0 or one.log):
            raise InputError(f"The wrap of {column} must be a positive period, on a linear scale.")
        if of_error and (one.wrap or one.total):
            raise InputError(
                f"For `wrap` or `total`, the value of {column} needs a variable in it."
            )
        return one

    def _number(
        self, column: str, entry: Mapping[str, Any], key: str, value: Expression
    ) -> Expression:
        if callable(entry.get(key)):
            raise InputError(
                f"The {key} of {column} must be a number or text, such as '0.1*value'."
            )
        found = parse(entry.get(key, 0), self.with_value, f"The {key} of {column}")
        if found.has_delay:
            raise InputError(f"The {key} of {column} cannot have a delay, except through `value`.")
        if "value" in self.known and "value" in found.names and value.program != ("value",):
            raise InputError(
                f"In the {key} of {column}, `value` could be the measurement's value or the "
                "model's own name. Rename the latter."
            )
        return found

    def _has_variable(self, expression: Expression) -> bool:
        return any(name in self.variables for name in expression.names)


def _distribution(column: str, entry: Mapping[str, Any]) -> str:
    """Its name, once the entry is known to have just the keys that it takes."""
    name = str(entry.get("distribution", "gaussian")).casefold()
    name = "gaussian" if name == "normal" else name
    require_known([name], FAMILIES, f"distribution for {column} called")
    family = FAMILIES[name]
    for key, owner in _SHAPES.items():
        if key in entry and owner != name:
            raise InputError(f"`{key}` goes with `distribution: {owner}`, which {column} lacks.")
    if family.shape and family.shape not in entry:
        raise InputError(f"The {name} measurement {column} needs `{family.shape}`.")
    if family.counts:
        for key in ("error", "scale", "wrap"):
            if key in entry:
                raise InputError(f"The {name} counts {column} take no `{key}`; leave it out.")
    elif "error" not in entry and "wrap" not in entry:
        raise InputError(f"The measurement {column} needs an `error`; write 0 for none.")
    return name


def _require_parts(column: str, entry: Any, variables: Collection[str]) -> None:
    if not isinstance(entry, Mapping):
        raise InputError(f"Write the measurement {column} as, for example, {{error: 0.1}}.")
    require_known(entry, (*_KEYS, *_SHAPES), f"part of the measurement {column} called")
    if "value" not in entry and column not in variables:
        raise InputError(
            f"The measurement {column} is not named after a variable, so it needs a `value`. "
            f"{suggestion(column, variables)}"
        )
    if entry.get("scale", "linear") not in _SCALES:
        raise InputError(f"The scale of {column} must be linear or log, not {entry['scale']!r}.")
