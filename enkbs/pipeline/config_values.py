"""The kinds of value that the sections of the workflow's config share."""

from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from enkbs.base.settings import Positive, Strict, listed

MAX_STEPS = 10**8
T = TypeVar("T")


def _distinct(values: list[Any]) -> list[Any]:
    if repeated := [value for value in values if values.count(value) > 1]:
        raise ValueError(f"{repeated[0]} is listed twice")
    return values


Sweep = Annotated[list[T], BeforeValidator(listed), Field(min_length=1), AfterValidator(_distinct)]


class Span(Strict):
    dt: Positive
    duration: Positive

    @property
    def steps(self) -> int:
        return round(self.duration / self.dt)

    @model_validator(mode="after")
    def _check_step_count(self) -> Self:
        if not 2 <= self.duration / self.dt <= MAX_STEPS:
            raise ValueError(f"duration must be from 2 to {MAX_STEPS:.0e} times dt")
        return self


def spell(value: Any) -> str:
    """Spell a value for a file name, so that 1 and 1.0 are the same cell."""
    return str(value).removesuffix(".0").replace("e+", "e")
