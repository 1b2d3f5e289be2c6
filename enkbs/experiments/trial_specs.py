"""The extended experiments, as one spec for each seed."""

from typing import Annotated, Any, Literal, TypeAlias

from pydantic import Field

from enkbs.base.settings import Strict
from enkbs.paper import specs
from enkbs.paper.config import (
    Config,
    Coverages,
    FieldRecords,
    Linear,
    Links,
    NoisyRecord,
    Plane,
    Twins,
    Unlinked,
)
from enkbs.paper.specs import Learning, Run, Truth

ABLATED = "centred noise", "deferred noise", "damping", "inflation"


class Seeded(Strict):
    seed: int


class RingTrial(Seeded):
    kind: Literal["ring"] = "ring"
    truth: Truth
    runs: list[tuple[str, Run]]  # each with its label


class DyadTrial(Seeded):
    kind: Literal["dyad"] = "dyad"
    truth: Truth
    runs: list[tuple[str, Run]]
    thin: int


class DiscoveryTrial(Seeded):
    kind: Literal["discovery"] = "discovery"
    truth: Truth
    runs: list[tuple[str, Learning]]


class LinearTrial(Seeded):
    kind: Literal["linear"] = "linear"
    span: Linear
    members: list[int]


class LinksTrial(Seeded):
    kind: Literal["links"] = "links"
    span: Links
    members: list[int]


class TwinsTrial(Seeded):
    kind: Literal["twins"] = "twins"
    twins: Twins


class CoverageTrial(Seeded):
    kind: Literal["coverage"] = "coverage"
    spans: Coverages


class ChaosTrial(Seeded):
    kind: Literal["chaos"] = "chaos"
    records: list[NoisyRecord]
    step: float
    spin_up: int


class WavesTrial(Seeded):
    kind: Literal["waves"] = "waves"
    truth: Truth
    every: int
    substeps: int
    run: Learning


class FieldsTrial(Seeded):
    kind: Literal["fields"] = "fields"
    records: FieldRecords


class PlaneTrial(Seeded):
    kind: Literal["plane"] = "plane"
    setup: Plane


class UnlinkedTrial(Seeded):
    kind: Literal["unlinked"] = "unlinked"
    setup: Unlinked


Trial: TypeAlias = Annotated[
    RingTrial
    | DyadTrial
    | DiscoveryTrial
    | LinearTrial
    | LinksTrial
    | TwinsTrial
    | CoverageTrial
    | ChaosTrial
    | WavesTrial
    | FieldsTrial
    | PlaneTrial
    | UnlinkedTrial,
    Field(discriminator="kind"),
]


def seeds(config: Config) -> dict[str, list[int]]:
    """The seeds of each trial."""
    extended = config.extended
    usual = (
        "stability",
        "dyad",
        "linear",
        "links",
        "twins",
        "coverage",
        "waves",
        "plane",
        "unlinked",
    )
    return dict.fromkeys(usual, extended.seeds) | {
        "robustness": extended.robustness_seeds,
        "ablation": extended.ablation_seeds,
        "tuning": extended.ablation_seeds,
        "chaos": extended.likelihood.lorenz63_seeds,
        "fields": extended.field_seeds,
        "discovery": extended.discovery_seeds,
    }


def trial(config: Config, name: str, seed: int) -> Trial:
    extended = config.extended
    likelihood = extended.likelihood
    match name:
        case "dyad":
            return _dyad(config, seed)
        case "discovery":
            return _discovery(config, seed)
        case "linear":
            return LinearTrial(seed=seed, span=extended.linear, members=extended.linear_members)
        case "links":
            members = [m for m in extended.dyad_members if m <= extended.links.most_members]
            return LinksTrial(seed=seed, span=extended.links, members=members)
        case "twins":
            return TwinsTrial(seed=seed, twins=extended.twins)
        case "coverage":
            return CoverageTrial(seed=seed, spans=extended.coverage)
        case "fields":
            return FieldsTrial(seed=seed, records=extended.fields)
        case "plane":
            return PlaneTrial(seed=seed, setup=extended.plane)
        case "unlinked":
            return UnlinkedTrial(seed=seed, setup=extended.unlinked)
        case "chaos":
            return ChaosTrial(
                seed=seed,
                records=likelihood.lorenz63,
                step=likelihood.lorenz63_step,
                spin_up=likelihood.lorenz63_spin_up,
            )
        case "waves":
            system = config.lorenz84.model_copy(update={"seed": seed})
            return WavesTrial(
                seed=seed,
                truth=specs.lorenz84_truth(system),
                every=likelihood.lorenz84_every,
                substeps=likelihood.lorenz84_substeps,
                run=specs.lorenz84_run(system, "enkbs", 0),
            )
    ring = config.lorenz96.model_copy(update={"seed": seed})
    runs = [(label, specs.lorenz96_run(ring, **cell)) for label, cell in _cells(config, name)]
    return RingTrial(seed=seed, truth=specs.lorenz96_truth(ring), runs=runs)


def _cells(config: Config, name: str) -> list[tuple[str, dict[str, Any]]]:
    extended = config.extended
    paper = {"scheme": "paper"}
    robust = {"radius": extended.robust_radius, "inflation": 1, "scheme": "robust"}
    if name == "robustness":
        return [
            ("paper", extended.paper_printed.model_dump() | paper),
            ("paper tuned", extended.paper_tuned.model_dump() | paper),
            ("robust", robust),
        ]
    if name == "tuning":
        return [
            ("paper", {"radius": radius, "inflation": inflation} | paper)
            for radius in extended.tuning.radii
            for inflation in extended.tuning.inflations
        ]
    if name == "ablation":
        return [("robust", robust), *((f"without {name}", robust) for name in ABLATED)]
    local = extended.localized.model_dump() | paper
    bare = {"radius": None, "inflation": 1} | paper
    return [
        *(("unlocalized", bare | {"members": m}) for m in extended.unlocalized_members),
        *(("localized", local | {"members": m}) for m in extended.localized_members),
        ("stochastic", local),
        ("deterministic", local | {"scheme": "deterministic"}),
    ]


def _dyad(config: Config, seed: int) -> DyadTrial:
    """The paper's own stretch of truth, in which u keeps its sign, under other ensembles."""
    dyad = config.dyad.model_copy(update={"seed": seed, "scheme": "paper"})
    extended = config.extended
    usual = dyad.causality.members
    runs = [
        ("exact", specs.dyad_run(dyad, "v", usual, method="exact")),
        *(("v to u", specs.dyad_run(dyad, "v", m)) for m in extended.dyad_members),
        ("u to v", specs.dyad_run(dyad, "u", usual)),
        *(("u to v resized", specs.dyad_run(dyad, "u", m)) for m in extended.dyad_reverse_members),
        ("stochastic", specs.dyad_run(dyad, "v", usual)),
        ("deterministic", specs.dyad_run(dyad, "v", usual, scheme="deterministic")),
        ("robust", specs.dyad_run(dyad, "v", dyad.causality.few_members, scheme="robust")),
        ("inflated", specs.dyad_run(dyad, "v", usual, inflation=extended.dyad_inflation)),
    ]
    truth = specs.dyad_truth(config.dyad, "causality")
    return DyadTrial(seed=seed, truth=truth, runs=runs, thin=extended.dyad_thin)


def _discovery(config: Config, seed: int) -> DiscoveryTrial:
    system = config.lorenz84.model_copy(update={"seed": seed, "scheme": "paper"})
    changes: list[tuple[str, dict[str, Any]]] = [
        ("stochastic", {}),
        ("deterministic", {"scheme": "deterministic"}),
        *(("resized", {"members": m}) for m in config.extended.discovery_members),
    ]
    runs = [
        (label, specs.lorenz84_run(system, "enkbs", system.iterations, **change))
        for label, change in changes
    ]
    return DiscoveryTrial(seed=seed, truth=specs.lorenz84_truth(system), runs=runs)
