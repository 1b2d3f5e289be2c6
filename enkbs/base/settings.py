"""The settings of a run, checked the same way for Python, the command and the workflow."""

from collections.abc import Sequence
from typing import (
    Annotated,
    Any,
    Literal,
    Self,
    TypeAlias,
    TypedDict,
    TypeVar,
    get_args,
    get_origin,
)

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from enkbs import defaults
from enkbs.errors import InputError, suggestion


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {value}")
    return value


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def listed(value: Any) -> Any:
    """One value stands for a list of it."""
    return value if isinstance(value, list | tuple) else [value]


def separated(value: Any) -> Any:
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


Text = Annotated[str, BeforeValidator(_as_text)]
Real = Annotated[float, BeforeValidator(_not_a_flag), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Positive = Annotated[Real, Field(gt=0)]
NotNegative = Annotated[Real, Field(ge=0)]
Count = Annotated[Whole, Field(ge=1)]
Members = Annotated[Whole, Field(ge=2, le=1_000_000)]
Inflation = Annotated[Real, Field(ge=1)]
Seed = Annotated[Whole, Field(ge=0, lt=2**32)]
ByAxis: TypeAlias = Positive | tuple[Positive, ...]
Radii: TypeAlias = ByAxis | dict[str, ByAxis]
Method = Literal["enkbs", "exact", "particles"]
SchemeName = Literal["paper", "deterministic", "robust"]
Generator = Literal["numpy", "matlab"]


class Strict(BaseModel):
    """Settings that refuse a key they do not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Settings(Strict):
    """How the hidden variables are estimated."""

    method: Method = defaults.METHOD
    members: Members = defaults.MEMBERS
    scheme: SchemeName = defaults.SCHEME
    # r0; covariances vanish beyond twice this distance. On a grid it may differ by field and axis.
    radius: Radii | None = None
    inflation: Inflation = defaults.INFLATION  # δ², on the variance at every update
    inflation_rate: NotNegative = defaults.INFLATION_RATE  # λ, for a factor exp(λτ)
    substeps: Count | None = None  # steps between two times of the record

    @property
    def one_radius(self) -> float | None:
        if isinstance(self.radius, tuple | dict):
            raise InputError("A radius by axis or by field needs a `grid`; give one number.")
        return self.radius


Terms: TypeAlias = Annotated[Whole, Field(ge=1, le=16)] | list[Text]  # a degree, or the terms


class Search(Strict):
    """What discovery searches among."""

    library: Terms | dict[str, Terms] = 2  # for all equations, or by equation
    add: Terms | dict[str, Terms] | None = None  # in place of a library: the equations stay
    threshold: NotNegative | None = None  # the least causation entropy of a term that is kept
    constraints: Annotated[list[str], BeforeValidator(listed)] = []
    select: Literal["likelihood", "entropy"] | None = None  # by default, as `threshold` implies

    @model_validator(mode="after")
    def _has_one_library(self) -> Self:
        if self.add is not None and "library" in self.model_fields_set:
            raise ValueError(
                "give `library` to replace the equations, or `add` to keep them, but not both"
            )
        return self

    def written(self) -> dict[str, Any]:
        return self.model_dump(
            exclude_none=True, exclude=set() if self.add is None else {"library"}
        )


class Reading(Strict):
    """What an observation file may leave unclear."""

    time_column: str | None = None
    time_in: str | None = None  # in place of the time column's own unit, zone or format
    time_zone: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    missing: Annotated[list[Text], BeforeValidator(listed)] = []
    columns: dict[str, Text] = {}  # by the model's name, the file's
    where: dict[str, Text] = {}  # the rows, or the place on a grid, to take
    variable: str | None = None  # that a table with times along its columns holds
    header: Annotated[list[Text], BeforeValidator(separated)] = []  # of a table that has none
    sheet: Text | None = None
    drop_land: bool = False  # whether values on land are left out, instead of refused


class ReadingOptions(TypedDict, total=False):
    """The same, as keywords."""

    time_column: str | None
    time_in: str | None
    time_zone: str | None
    date_order: str | None
    decimal: str | None
    missing: str | float | list[str | float]
    columns: dict[str, str]
    where: dict[str, str | float]
    variable: str | None
    header: str | list[str]
    sheet: str | None
    drop_land: bool


S = TypeVar("S", bound=BaseModel)


def checked(kind: type[S], values: Any, where: str = "") -> S:
    """Validate `values`, or raise an error that names each bad key."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        problems: dict[str, str] = {}
        for problem in error.errors():
            key, message = _explain(kind, problem)
            problems.setdefault(key, f"{key}: {message}" if key else message)
        raise InputError(where + "\n".join(problems.values())) from None


def _sections(annotation: Any) -> list[type[BaseModel]]:
    """Return the models within a type, such as `Study` in `dict[str, Study] | None`."""
    if get_origin(annotation) is None and isinstance(annotation, type):
        return [annotation] if issubclass(annotation, BaseModel) else []
    return [section for inner in get_args(annotation) for section in _sections(inner)]


def _keys_at(kind: type[BaseModel], parents: Sequence[Any]) -> list[str]:
    """Return the keys of the section that these keys lead to."""
    sections = [kind]
    keys = list(parents)
    while keys:
        key = keys.pop(0)
        fields = [one.model_fields[key] for one in sections if key in one.model_fields]
        if any(get_origin(field.annotation) is dict for field in fields):
            del keys[:1]  # a name of the user's, which may equal one of our keys
        sections = [one for field in fields for one in _sections(field.annotation)] or sections
    known = (field.alias or key for one in sections for key, field in one.model_fields.items())
    return list(dict.fromkeys(known))


def _explain(kind: type[BaseModel], problem: Any) -> tuple[str, str]:
    # Pydantic puts the branch of a union, such as `list[str]`, among the keys.
    branches = {"str", "int", "float"}
    keys = [str(k) for k in problem["loc"] if "[" not in str(k) and k not in branches]
    if problem["type"] == "extra_forbidden":
        *parents, last = problem["loc"]
        return ".".join(keys), f"unknown key. {suggestion(str(last), _keys_at(kind, parents))}"
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] not in ("missing", "value_error") and not isinstance(problem["input"], dict):
        message += f", not {str(problem['input'])[:60]!r}"
    return ".".join(keys), message
