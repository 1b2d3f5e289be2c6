"""The workflow's config. Its values live in config.yaml alone; this says what they may be."""

import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from enkbs import defaults
from enkbs.models.expressions import parse
from enkbs.settings import (
    Count,
    Generator,
    Inflation,
    Members,
    Method,
    NotNegative,
    Positive,
    Reading,
    Real,
    SchemeName,
    Search,
    Seed,
    Settings,
    Strict,
    Text,
    Whole,
    listed,
)

MAX_STEPS = 10**8
BUILT_IN_NAMES = "lorenz96", "dyad", "lorenz84", "linear"  # spelt out, to keep Numba unloaded
T = TypeVar("T")


def _distinct(values: list[Any]) -> list[Any]:
    if repeated := [value for value in values if values.count(value) > 1]:
        raise ValueError(f"{repeated[0]} is listed twice")
    return values


def _folder(text: str) -> str:
    if not re.fullmatch(r"[\w./][\w ./+@-]*", text):
        raise ValueError(f"{text!r} may hold only letters, digits, spaces and . / _ + @ -")
    return Path(text).as_posix()


def _study_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", text):
        raise ValueError("a study's name may hold only letters, digits, _ and -")
    return text


def _file(text: str) -> str:
    if not Path(text).is_file():
        raise ValueError(f"there is no file {text!r}")
    return text


Sweep = Annotated[list[T], BeforeValidator(listed), Field(min_length=1), AfterValidator(_distinct)]
Natural = Annotated[Whole, Field(ge=0)]


class Span(Strict):
    dt: Positive
    duration: Positive

    @property
    def steps(self) -> int:
        return round(self.duration / self.dt)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if not 2 <= self.duration / self.dt <= MAX_STEPS:
            raise ValueError(f"duration must be from 2 to {MAX_STEPS:.0e} times dt")
        return self


class Experiment(Strict):
    generator: Generator
    seed: Seed
    scheme: SchemeName


class Start(Strict):
    mean: Real
    std: NotNegative


class Cell(Strict):
    radius: Positive
    inflation: Inflation


class Lorenz96Figure(Cell):
    last: Positive


class Lorenz96(Experiment, Span):
    size: Annotated[Whole, Field(ge=4)]
    forcing: Real
    hidden_variance: NotNegative
    observed_variance: Positive
    members: Members
    initial_std: NotNegative
    radii: Sweep[Positive]
    inflations: Sweep[Inflation]
    score_from: NotNegative
    thin: Count
    figure: Lorenz96Figure

    @model_validator(mode="after")
    def _scored(self) -> Self:
        if self.score_from >= self.duration:
            raise ValueError(f"score_from ({self.score_from:g}) must be less than duration")
        return self


class DyadParameters(Strict):
    d_u: Real
    d_v: Real
    c: Real
    F_u: Real
    F_v: Real
    sigma_u: Positive
    sigma_v: Positive


class DyadState(Strict):
    u: Real
    v: Real


class DyadSpread(Strict):
    u: NotNegative
    v: NotNegative


class DyadCausality(Span):
    start: DyadState
    spin_up: NotNegative
    initial_std: DyadSpread
    members: Members
    few_members: Members


class DyadConvergence(Span):
    start: DyadState
    initial_std: NotNegative
    members: Sweep[Members]


class Dyad(Experiment):
    parameters: DyadParameters
    exact_start: Start
    causality: DyadCausality
    convergence: DyadConvergence


class Lorenz84Parameters(Strict):
    a: Real
    b: Real
    f: Real
    g: Real
    sigma_x: NotNegative
    sigma_y: Positive
    sigma_z: Positive


Equation = Annotated[Text, AfterValidator(lambda text: parse(text, {*"xyz"}, "the equation").text)]


class GuessEquations(Strict):
    x: Equation
    y: Equation
    z: Equation


class GuessNoise(Strict):
    x: Positive
    y: Positive
    z: Positive


class FirstGuess(Strict):
    equations: GuessEquations
    noise: GuessNoise
    start: Start


class Lorenz84Figure(Strict):
    iterations: Sweep[Natural]


class Lorenz84(Experiment, Span):
    parameters: Lorenz84Parameters
    members: Members
    iterations: Natural
    block: Count
    first_guess: FirstGuess
    discovery: Search
    sample_until: Positive
    figure: Lorenz84Figure

    @model_validator(mode="after")
    def _by_entropy(self) -> Self:
        if self.discovery.select == "likelihood":
            raise ValueError("this experiment selects by entropy; use a study for likelihood")
        return self


class Twin(Span):
    substeps: Count
    spin_up: Positive
    error_variance: Positive
    initial_std: NotNegative
    score_from: NotNegative
    members: Members
    inflation: Inflation


class Twins(Strict):
    lorenz96: Twin
    lorenz63: Twin


class Coverage(Span):
    records: Count  # for each seed
    substeps: Count
    error: Positive
    scatter: Annotated[Real, Field(ge=1)]


class Coverages(Strict):
    linear: Coverage
    lorenz63: Coverage


class NoisyRecord(Strict):
    points: Annotated[Whole, Field(ge=20)]
    dt: Positive
    error_share: Positive


class Likelihood(Strict):
    lorenz84_every: Count
    lorenz63_seeds: Sweep[Seed]
    lorenz63_step: Positive
    lorenz63: Sweep[NoisyRecord]


class Extended(Strict):
    seeds: Sweep[Seed]
    unlocalized_members: Sweep[Members]
    localized_members: Sweep[Members]
    localized: Cell
    dyad_members: Sweep[Members]
    dyad_inflation: Inflation
    discovery_seeds: Sweep[Seed]
    discovery_members: Sweep[Members]
    linear_members: Sweep[Annotated[Members, Field(ge=8)]]
    robust_radius: Positive
    robustness_seeds: Sweep[Seed]
    ablation_seeds: Sweep[Seed]
    twins: Twins
    coverage: Coverages
    likelihood: Likelihood


class Simulation(Span):
    seed: Seed = defaults.SEED
    substeps: Count = 1
    inputs: Annotated[str, AfterValidator(_file)] | None = None


Names = Annotated[list[str], BeforeValidator(listed)]


class Study(Reading):
    """A user's model and data. Each of `SWEPT` may be a list, and every combination is run."""

    model: Annotated[str, AfterValidator(lambda t: t if t in BUILT_IN_NAMES else _file(t))]
    observations: Sweep[Annotated[str, AfterValidator(_file)]] | None = None
    run_column: str | None = None
    simulate: Simulation | None = None
    steps: Sweep[Literal["smooth", "causality", "fit", "discover"]] = ["smooth"]
    observe: Names | None = None
    causes: Names | None = None
    effects: Names | None = None
    backward: bool = False
    forecast: Text | None = None
    every: Text | None = None
    filter_only: bool = False
    parameter_uncertainty: bool = False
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
        several = self.run_column or len(self.observations or ()) > 1
        if several and (single := {"smooth", "causality"} & set(self.steps)):
            raise ValueError(f"the step {min(single)} takes one record; fit and discover take more")
        return self

    def combinations(self) -> Iterator[dict[str, Any]]:
        given = {key: values for key in SWEPT if (values := getattr(self, key))}
        return (dict(zip(given, values, strict=True)) for values in product(*given.values()))


SWEPT = (*Settings.model_fields, "seed")


class Config(Strict):
    results: Annotated[Text, AfterValidator(_folder)]
    lorenz96: Lorenz96
    dyad: Dyad
    lorenz84: Lorenz84
    extended: Extended
    studies: Annotated[
        dict[Annotated[Text, AfterValidator(_study_name)], Study],
        BeforeValidator(lambda studies: studies or {}),
    ]
