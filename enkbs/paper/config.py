"""The paper's sections of the config. config.yaml has the values; this says what they may be."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from enkbs.base.settings import (
    Count,
    Generator,
    Inflation,
    Members,
    NotNegative,
    Positive,
    Real,
    SchemeName,
    Search,
    Seed,
    Strict,
    Text,
    Whole,
)
from enkbs.models.expressions import parse
from enkbs.pipeline.config import WorkflowConfig
from enkbs.pipeline.config_values import Span, Sweep

Natural = Annotated[Whole, Field(ge=0)]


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
    start_variance: NotNegative
    members: Members
    initial_std: NotNegative
    radii: Sweep[Positive]
    inflations: Sweep[Inflation]
    score_from: NotNegative
    thin: Count
    figure: Lorenz96Figure

    @model_validator(mode="after")
    def _require_scored_times(self) -> Self:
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
    thin: Count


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


Equation = Annotated[Text, AfterValidator(lambda text: parse(text, [*"xyz"], "the equation").text)]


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
    def _require_entropy(self) -> Self:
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
    error: Positive | None = None  # counts have none
    scatter: Annotated[Real, Field(ge=1)]


class Coverages(Strict):
    linear: Coverage
    lorenz63: Coverage
    counts: Coverage
    epidemic: Coverage
    outliers: Coverage
    outliers_by_student: Coverage
    harvests: Coverage
    delay: Coverage


class NoisyRecord(Strict):
    points: Annotated[Whole, Field(ge=20)]
    dt: Positive
    error_share: Positive


class Likelihood(Strict):
    lorenz84_every: Count
    lorenz84_substeps: Count
    lorenz63_seeds: Sweep[Seed]
    lorenz63_step: Positive
    lorenz63_spin_up: Count
    lorenz63: Sweep[NoisyRecord]


Share = Annotated[Positive, Field(le=1)]


class FieldRecord(Strict):
    points: Annotated[Whole, Field(ge=8)]
    times: Annotated[Whole, Field(ge=2)]
    dt: Positive
    substeps: Count
    measured: Share
    error_share: Positive


class FieldRecords(Strict):
    lorenz96: FieldRecord
    flame_front: FieldRecord


class Plane(Strict):
    side: Annotated[Whole, Field(ge=8)]
    times: Annotated[Whole, Field(ge=2)]
    dt: Positive
    measured: Share
    error: Positive


class Unlinked(Strict):
    records: Count  # for each seed
    sizes: Sweep[Annotated[Whole, Field(ge=2)]]  # taken in turn
    rows: Annotated[Whole, Field(ge=30)]


class Linear(Span):
    thin: Count


class Links(Span):
    most_members: Members


class Tuning(Strict):
    radii: Sweep[Positive]
    inflations: Sweep[Inflation]


class Extended(Strict):
    seeds: Sweep[Seed]
    unlocalized_members: Sweep[Members]
    localized_members: Sweep[Members]
    localized: Cell
    dyad_members: Sweep[Members]
    dyad_reverse_members: Sweep[Members]
    dyad_inflation: Inflation
    dyad_thin: Count
    discovery_seeds: Sweep[Seed]
    discovery_members: Sweep[Members]
    linear_members: Sweep[Annotated[Members, Field(ge=8)]]
    linear: Linear
    links: Links
    robust_radius: Positive
    paper_printed: Cell
    paper_tuned: Cell
    tuning: Tuning
    robustness_seeds: Sweep[Seed]
    ablation_seeds: Sweep[Seed]
    twins: Twins
    coverage: Coverages
    likelihood: Likelihood
    field_seeds: Sweep[Seed]
    fields: FieldRecords
    plane: Plane
    unlinked: Unlinked


class Config(WorkflowConfig):
    lorenz96: Lorenz96
    dyad: Dyad
    lorenz84: Lorenz84
    extended: Extended
