"""The part of the workflow's config that is not about the paper: the user's own studies."""

import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from enkbs import defaults
from enkbs.base.settings import (
    Count,
    Inflation,
    Members,
    Method,
    NotNegative,
    Positive,
    Reading,
    SchemeName,
    Seed,
    Settings,
    Strict,
    Text,
    listed,
)
from enkbs.base.user_code import model_files
from enkbs.errors import InputError

MAX_STEPS = 10**8
T = TypeVar("T")
BUILT_IN_NAMES = "lorenz96", "dyad", "lorenz84", "linear"  # spelt out, to keep Numba unloaded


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


Names = Annotated[list[str], BeforeValidator(listed)]
Step = Literal["smooth", "causality", "fit", "discover", "graph"]


class Simulation(Span):
    seed: Seed = defaults.SEED
    substeps: Count = 1
    inputs: str | None = None


class Study(Reading):
    """A user's model and data. Each of `SWEPT` may be a list, and every combination is run."""

    model: str | None = None
    observations: Sweep[str] | None = None
    run_column: str | None = None
    simulate: Simulation | None = None
    steps: Sweep[Step] = ["smooth"]
    observe: Names | None = None
    causes: Names | None = None
    effects: Names | None = None
    backward: bool = False
    forecast: Text | None = None
    every: Text | None = None
    filter_only: bool = False
    lag: Count | None = None
    check: bool | None = None
    parameter_uncertainty: bool = False
    level: Annotated[Positive, Field(lt=1)] | None = None
    season: Sweep[Text] | None = None
    trend: bool = False
    iterations: Count | None = None
    thin: Count = defaults.THIN
    method: Sweep[Method] | None = None
    members: Sweep[Members] | None = None
    scheme: Sweep[SchemeName] | None = None
    radius: Sweep[Positive] | None = None
    inflation: Sweep[Inflation] | None = None
    inflation_rate: Sweep[NotNegative] | None = None
    substeps: Sweep[Count] | None = None
    seed: Sweep[Seed] | None = None

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        if (self.observations is None) == (self.simulate is None):
            raise ValueError("give either observations or simulate")
        if self.model is None and (self.simulate or self.steps[0] != "graph"):
            raise ValueError("give a model; only a first step `graph` on observations needs none")
        several = self.run_column or len(self.observations or ()) > 1
        if several and (single := {"smooth", "causality"} & set(self.steps)):
            raise ValueError(f"the step {min(single)} takes one record; fit and discover take more")
        return self

    def files(self) -> dict[str, list[str]]:
        """Return the files that the study reads, by the key that names them."""
        of_model = (
            model_files(self.model) if self.model and self.model not in BUILT_IN_NAMES else []
        )
        inputs = self.simulate.inputs if self.simulate else None
        return {
            "model": list(map(str, of_model)),
            "observations": self.observations or [],
            "simulate.inputs": [inputs] if inputs else [],
        }

    def learnt_before(self, step: Step) -> Step | None:
        """Return the earlier step whose model this one uses, or None for the study's own model."""
        learning = ("fit", "discover") if self.model else ("fit", "discover", "graph")
        earlier = self.steps[: self.steps.index(step)]
        return next((one for one in reversed(earlier) if one in learning), None)

    def combinations(self) -> Iterator[dict[str, Any]]:
        given = {key: values for key in SWEPT if (values := getattr(self, key))}
        return (dict(zip(given, values, strict=True)) for values in product(*given.values()))


SWEPT = (*Settings.model_fields, "seed")


def _check_folder(text: str) -> str:
    if not re.fullmatch(r"[\w./][\w ./+@-]*", text):
        raise ValueError(f"{text!r} may hold only letters, digits, spaces and . / _ + @ -")
    return Path(text).as_posix()


def _check_study_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", text):
        raise ValueError("a study's name may hold only letters, digits, _ and -")
    return text


class WorkflowConfig(Strict):
    results: Annotated[Text, AfterValidator(_check_folder)]
    studies: Annotated[
        dict[Annotated[Text, AfterValidator(_check_study_name)], Study],
        BeforeValidator(lambda studies: studies or {}),
    ]


def require_files(config: WorkflowConfig) -> None:
    missing = [
        f"studies.{name}.{key}: there is no file {file!r}"
        for name, study in config.studies.items()
        for key, files in study.files().items()
        for file in files
        if not Path(file).is_file()
    ]
    if missing:
        raise InputError("\n".join(missing))
