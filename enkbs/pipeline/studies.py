"""A study: the user's own model and data, with settings to sweep."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, Self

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
    Text,
    listed,
)
from enkbs.base.user_code import model_files
from enkbs.pipeline.sections import Span, Sweep

BUILT_IN_NAMES = "lorenz96", "dyad", "lorenz84", "linear"  # spelt out, to keep Numba unloaded


def _file(text: str) -> str:
    if not Path(text).is_file():
        raise ValueError(f"there is no file {text!r}")
    return text


def _model(text: str) -> str:
    if text not in BUILT_IN_NAMES:
        _file(str(model_files(text)[0]))
    return text


File = Annotated[str, AfterValidator(_file)]
Names = Annotated[list[str], BeforeValidator(listed)]
Step = Literal["smooth", "causality", "fit", "discover", "graph"]


class Simulation(Span):
    seed: Seed = defaults.SEED
    substeps: Count = 1
    inputs: File | None = None


class Study(Reading):
    """A user's model and data. Each of `SWEPT` may be a list, and every combination is run."""

    model: Annotated[str, AfterValidator(_model)] | None = None
    observations: Sweep[File] | None = None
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
    def _one_source(self) -> Self:
        if (self.observations is None) == (self.simulate is None):
            raise ValueError("give either observations or simulate")
        if self.model is None and (self.simulate or self.steps[0] != "graph"):
            raise ValueError("give a model; only a first step `graph` on observations needs none")
        several = self.run_column or len(self.observations or ()) > 1
        if several and (single := {"smooth", "causality"} & set(self.steps)):
            raise ValueError(f"the step {min(single)} takes one record; fit and discover take more")
        return self

    def learnt_before(self, step: Step) -> Step | None:
        """The step whose model this one uses, if it is not the study's own."""
        learning = ("fit", "discover") if self.model else ("fit", "discover", "graph")
        earlier = self.steps[: self.steps.index(step)]
        return next((one for one in reversed(earlier) if one in learning), None)

    def combinations(self) -> Iterator[dict[str, Any]]:
        given = {key: values for key in SWEPT if (values := getattr(self, key))}
        return (dict(zip(given, values, strict=True)) for values in product(*given.values()))


SWEPT = (*Settings.model_fields, "seed")
