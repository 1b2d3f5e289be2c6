"""The extended experiments, as one spec for each seed."""

from functools import partial
from typing import Any

from pydantic import BaseModel

from enkbs.paper import specs
from enkbs.paper.config import Config, Lorenz84
from enkbs.paper.specs import Learning, Run

ABLATED = "centred noise", "deferred noise", "damping", "inflation"
_WITH_COMMON_SEEDS = "stability dyad linear links twins coverage waves plane unlinked"


class Trial(BaseModel, extra="allow"):
    """One seed of an experiment.

    Its further fields are the arguments of the function in `trials.py` that `kind` selects.
    """

    kind: str
    seed: int


def seeds(config: Config) -> dict[str, list[int]]:
    extended = config.extended
    return dict.fromkeys(_WITH_COMMON_SEEDS.split(), extended.seeds) | {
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

    def spec(kind: str = name, **arguments: Any) -> Trial:
        return Trial(kind=kind, seed=seed, **arguments)

    match name:
        case "dyad":
            truth = specs.dyad_truth(config.dyad, "causality")
            return spec(truth=truth, runs=_dyad_runs(config, seed), thin=extended.dyad_thin)
        case "discovery":
            system = config.lorenz84.model_copy(update={"seed": seed, "scheme": "paper"})
            searches = _discovery_runs(system, extended.discovery_members)
            return spec(truth=specs.lorenz84_truth(system), runs=searches)
        case "linear":
            return spec(span=extended.linear, members=extended.linear_members)
        case "links":
            members = [m for m in extended.dyad_members if m <= extended.links.most_members]
            return spec(span=extended.links, members=members)
        case "twins" | "fields" | "plane" | "unlinked":
            return spec(setup=getattr(extended, name))
        case "coverage":
            return spec(spans=extended.coverage)
        case "chaos":
            step, spin_up = likelihood.lorenz63_step, likelihood.lorenz63_spin_up
            return spec(records=likelihood.lorenz63, step=step, spin_up=spin_up)
        case "waves":
            system = config.lorenz84.model_copy(update={"seed": seed})
            return spec(
                truth=specs.lorenz84_truth(system),
                every=likelihood.lorenz84_every,
                substeps=likelihood.lorenz84_substeps,
                run=specs.lorenz84_run(system, "enkbs", 0),
            )
    ring = config.lorenz96.model_copy(update={"seed": seed})
    runs = [(label, specs.lorenz96_run(ring, **cell)) for label, cell in _ring_cells(config, name)]
    return spec("ring", truth=specs.lorenz96_truth(ring), runs=runs)


def _ring_cells(config: Config, name: str) -> list[tuple[str, dict[str, Any]]]:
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


def _dyad_runs(config: Config, seed: int) -> list[tuple[str, Run]]:
    """Only the ensemble's seed varies. The truth stays the paper's, in which u keeps its sign."""
    dyad = config.dyad.model_copy(update={"seed": seed, "scheme": "paper"})
    extended = config.extended
    usual = dyad.causality.members
    return [
        ("exact", specs.dyad_run(dyad, "v", usual, method="exact")),
        *(("v to u", specs.dyad_run(dyad, "v", m)) for m in extended.dyad_members),
        ("u to v", specs.dyad_run(dyad, "u", usual)),
        *(("u to v resized", specs.dyad_run(dyad, "u", m)) for m in extended.dyad_reverse_members),
        ("stochastic", specs.dyad_run(dyad, "v", usual)),
        ("deterministic", specs.dyad_run(dyad, "v", usual, scheme="deterministic")),
        ("robust", specs.dyad_run(dyad, "v", dyad.causality.few_members, scheme="robust")),
        ("inflated", specs.dyad_run(dyad, "v", usual, inflation=extended.dyad_inflation)),
    ]


def _discovery_runs(system: Lorenz84, members: list[int]) -> list[tuple[str, Learning]]:
    run = partial(specs.lorenz84_run, system, "enkbs", system.iterations)
    return [
        ("stochastic", run()),
        ("deterministic", run(scheme="deterministic")),
        *(("resized", run(members=m)) for m in members),
    ]
