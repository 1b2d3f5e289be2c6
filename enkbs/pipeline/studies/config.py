"""The keys of a study, and which of its steps uses each."""

from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from enkbs import defaults
from enkbs.base.option_texts import radii, terms
from enkbs.base.settings import (
    Count,
    Inflation,
    Members,
    Method,
    NotNegative,
    Positive,
    Radii,
    SchemeName,
    Seed,
    Settings,
    Terms,
    Text,
    listed,
    separated,
)
from enkbs.errors import listing
from enkbs.pipeline.config_values import Span, Sweep
from enkbs.pipeline.studies.records import Files, Names, Record, RecordOptions, expanded

Step = Literal["smooth", "causality", "fit", "discover", "graph", "verify"]
SETTINGS = (*Settings.model_fields, "seed")  # each may be a list, and each names a run's folder
_COMMON = {"observe", "inputs", "seed"}
_ENSEMBLE = {*_COMMON, "members", "radius", "substeps"}
_ALL_SETTINGS = {*_COMMON, *SETTINGS}
STEP_OPTIONS = {
    "smooth": {*_ALL_SETTINGS, "thin", "forecast", "every", "quantiles", "resume"}
    | {"parameter_uncertainty", "filter_only", "lag", "check", "run_column"},
    "causality": {*_ALL_SETTINGS, "thin", "every", "causes", "effects", "backward"},
    "fit": {*_ENSEMBLE, "run_column", "iterations", "check", "method"},
    "discover": {*_ALL_SETTINGS, "run_column", "iterations"}
    | {"library", "add", "constraints", "select", "threshold"},
    "graph": {*_COMMON, "run_column", "level", "season", "trend", "log"},
    "verify": {*_ENSEMBLE, "lead", "from_", "withhold", "against", "run_column"},
}
JOINT_STEPS = {"fit", "discover", "graph"}  # they write a model

_SINGLE = {"from", "withhold", "resume", "forecast", "every", "lag", "thin", "iterations"}
_SINGLE |= {"select", "threshold", "level"}

T = TypeVar("T")


def _shape(value: Any) -> str:
    """The brackets keep these tags out of the messages."""
    return "list[]" if isinstance(value, list | tuple) else "other[]"


def _radius(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _radius(one) for name, one in value.items()}
    if str(value).lower() in ("inf", ".inf"):
        return "inf"
    return radii(value) if isinstance(value, str) else value


def _terms(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _terms(one) for name, one in value.items()}
    return terms(value) if isinstance(value, str) else value


OneOrList = Annotated[
    Annotated[T, Tag("other[]")] | Annotated[Sweep[T], Tag("list[]")], Discriminator(_shape)
]
# A mapping whose lists are combined in every way, or a list of the wanted mappings.
Choices = Annotated[
    Annotated[dict[str, OneOrList[T]], Tag("other[]")]
    | Annotated[Sweep[dict[str, T]], Tag("list[]")],
    Discriminator(_shape),
]
Observations: TypeAlias = Annotated[
    Annotated[Sweep[str], Tag("list[]")]
    | Annotated[dict[Text, Record], Field(min_length=1), Tag("other[]")],
    Discriminator(_shape),
    BeforeValidator(expanded),
]
Library: TypeAlias = Annotated[Terms | dict[str, Terms], BeforeValidator(_terms)]
Texts: TypeAlias = Annotated[list[Text], BeforeValidator(lambda one: listed(separated(one)))]


class Simulation(Span):
    model: str | None = None  # the truth, if that is not the model of each run
    seed: Seed = defaults.SEED
    substeps: Count = 1
    thin: Count = defaults.THIN
    inputs: Files | None = None


class Study(RecordOptions):
    """A user's models and records. Every combination of the values that are swept is run."""

    model: OneOrList[str] | None = None
    observations: Observations | None = None
    simulate: Simulation | None = None
    steps: Sweep[Step] = ["smooth"]
    threads: Count | None = None
    where: Choices[Text] = {}  # type: ignore[assignment]
    columns: Choices[Text] = {}  # type: ignore[assignment]
    parameters: Choices[Text | dict[str, Any]] = {}  # type: ignore[assignment]
    method: Sweep[Method] | None = None
    members: Sweep[Members] | None = None
    scheme: Sweep[SchemeName] | None = None
    radius: Sweep[Annotated[Radii | Literal["inf"], BeforeValidator(_radius)]] | None = None
    inflation: Sweep[Inflation] | None = None
    inflation_rate: Sweep[NotNegative] | None = None
    substeps: Sweep[Count] | None = None
    seed: Sweep[Seed] | None = None
    run_column: str | None = None
    causes: Names | None = None
    effects: Names | None = None
    backward: bool = False
    forecast: Text | None = None
    every: Text | None = None
    quantiles: Texts | None = None
    filter_only: bool = False
    lag: Count | None = None
    check: bool | None = None
    parameter_uncertainty: bool = False
    thin: Count = defaults.THIN
    iterations: Count | None = None
    library: Library | None = None
    add: Library | None = None
    constraints: Annotated[list[str], BeforeValidator(listed)] | None = None
    select: Literal["likelihood", "entropy"] | None = None
    threshold: NotNegative | None = None
    level: Annotated[Positive, Field(lt=1)] | None = None
    season: Sweep[Text] | None = None
    trend: bool = False
    log: bool = False
    lead: Texts | None = None
    against: Files | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_other_sweeps(cls, given: Any) -> Any:
        for key, value in given.items() if isinstance(given, dict) else ():
            if key in _SINGLE and isinstance(value, list):
                raise ValueError(f"{key} cannot be swept. Write a study for each value")
        return given

    @property
    def records(self) -> dict[str, Record]:
        """Return the records that have a run each."""
        return self.observations if isinstance(self.observations, dict) else {}

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        if (self.observations is None) == (self.simulate is None):
            raise ValueError("give either observations or simulate")
        first = self.steps[0]
        finds_one = first == "graph" or (first == "discover" and (self.library or self.add))
        has_data = not self.simulate or self.simulate.model
        if self.model is None and not (finds_one and has_data):
            raise ValueError(
                "give a model; only a first step `graph`, or `discover` with a `library`, on "
                "observations needs none"
            )
        if self.model is None and self.parameters:
            raise ValueError("parameters need a model")
        counts = [len(one.file) for one in self.records.values()] or [len(self.observations or ())]
        several = self.run_column or max(counts) > 1
        if several and "causality" in self.steps:
            raise ValueError(
                "the step causality takes one record, while a list of observations or a "
                "run_column gives several at once. For a run on each record, give observations "
                "as a glob such as data/*.csv, as a mapping of names to files or as "
                "{table: stations.csv}, or give `where` a list"
            )
        return self

    @model_validator(mode="after")
    def _check_sweeps(self) -> Self:
        for key in SETTINGS:
            values = getattr(self, key) or []
            taken = [[takes(step, key, value) for step in self.steps] for value in values]
            if [any(one) for one in taken].count(False) > 1:
                users = [step for step, keys in STEP_OPTIONS.items() if key in keys]
                advice = f"add one of the steps {listing(users)}"
                if key == "method" and "fit" in self.steps:
                    advice = "compare enkbs with particles, which are the methods of a fit"
                raise ValueError(
                    f"{key} is swept, but no step of the study ({listing(self.steps)}) depends on "
                    f"it, so the runs would be identical. Give one value, or {advice}"
                )
        return self

    def unused_options(self) -> list[str]:
        """Return the options that were given, although none of the steps has them."""
        given = self.model_fields_set.union(
            *(one.model_fields_set for one in self.records.values())
        )
        given &= set().union(*STEP_OPTIONS.values())
        unused = given.difference(*(STEP_OPTIONS[step] for step in self.steps))
        return sorted(key.rstrip("_") for key in unused)


def takes(step: str, key: str, value: Any) -> bool:
    """Say whether a step is given this value of an option. A fit has no exact method."""
    if (step, key) == ("fit", "method"):
        return bool(value == "particles")
    return key in STEP_OPTIONS[step]
