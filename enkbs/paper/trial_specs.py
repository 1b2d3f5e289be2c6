"""The extended experiments: for one seed, a truth and a labelled list of runs on it."""

from typing import Any

from enkbs.paper import specs
from enkbs.paper.config import Config
from enkbs.paper.specs import Spec
from enkbs.settings import SCHEMES

PAPER_BEST = {"radius": 4, "inflation": 1.01}  # the smallest entry of Table 2
ABLATED = "regress", "centred_noise", "cautious_gain", "adaptive_inflation"


def seeds(config: Config) -> dict[str, list[int]]:
    """The seeds of each trial."""
    extended = config.extended
    own = {"robustness": extended.robustness_seeds, "ablation": extended.ablation_seeds}
    own["chaos"] = extended.likelihood.lorenz63_seeds
    own["discovery"] = extended.discovery_seeds
    return (
        dict.fromkeys(
            ("stability", "dyad", "linear", "links", "twins", "coverage", "waves"), extended.seeds
        )
        | own
    )


def trial(config: Config, name: str, seed: int) -> Spec:
    if name == "dyad":
        return _dyad(config, seed)
    if name == "discovery":
        return _discovery(config, seed)
    if name in ("linear", "links"):
        sizes = config.extended.linear_members if name == "linear" else config.extended.dyad_members
        return {"kind": name, "seed": seed, "members": sizes}
    if name == "twins":
        twins = config.extended.twins.model_dump()
        sizes = [twin["members"] for twin in twins.values()]
        return {"kind": name, "seed": seed, "twins": twins, "members": sizes}
    if name == "coverage":
        spans = config.extended.coverage.model_dump()
        sizes = [100 * span["records"] for span in spans.values()]
        return {"kind": name, "seed": seed, "spans": spans, "members": sizes}
    if name == "chaos":
        given = specs.pick(config.extended.likelihood, "lorenz63", "lorenz63_step")
        return {"kind": name, "seed": seed, "members": [3000]} | given
    if name == "waves":
        system = config.lorenz84.model_copy(update={"seed": seed})
        run = specs.lorenz84_run(system, "enkbs", 0)
        given = {
            "path": specs.lorenz84_truth(system),
            "every": config.extended.likelihood.lorenz84_every,
        }
        return {"kind": name, "seed": seed, "members": [10_000], "run": run} | given
    ring = config.lorenz96.model_copy(update={"seed": seed})
    runs = [(label, specs.lorenz96_run(ring, **cell)) for label, cell in _cells(config, name)]
    return {"kind": "lorenz96", "seed": seed, "truth": specs.lorenz96_truth(ring), "runs": runs}


def _cells(config: Config, name: str) -> list[tuple[str, dict[str, Any]]]:
    extended = config.extended
    robust = {"radius": extended.robust_radius, "inflation": 1, "scheme": "robust"}
    if name == "robustness":
        return [("paper", PAPER_BEST | {"scheme": "paper"}), ("robust", robust)]
    if name == "ablation":
        whole = SCHEMES["robust"].model_dump()
        less = [(f"without {key}", robust | {"scheme": whole | {key: False}}) for key in ABLATED]
        return [("robust", robust), *less]
    local = extended.localized.model_dump() | {"scheme": "paper"}
    bare = {"radius": None, "inflation": 1, "scheme": "paper"}
    return [
        *(("unlocalized", bare | {"members": m}) for m in extended.unlocalized_members),
        *(("localized", local | {"members": m}) for m in extended.localized_members),
        ("stochastic", local),
        ("deterministic", local | {"scheme": "deterministic"}),
    ]


def _dyad(config: Config, seed: int) -> Spec:
    """The paper's own stretch of truth, in which u keeps its sign, under other ensembles."""
    dyad, extended = (
        config.dyad.model_copy(update={"seed": seed, "scheme": "paper"}),
        config.extended,
    )
    usual = dyad.causality.members
    runs = [
        ("exact", specs.dyad_run(dyad, "v", usual, method="exact")),
        *(("v to u", specs.dyad_run(dyad, "v", m)) for m in extended.dyad_members),
        *(("u to v", specs.dyad_run(dyad, "u", m)) for m in (10, 50, 100)),
        ("stochastic", specs.dyad_run(dyad, "v", usual)),
        ("deterministic", specs.dyad_run(dyad, "v", usual, scheme="deterministic")),
        ("robust", specs.dyad_run(dyad, "v", dyad.causality.few_members, scheme="robust")),
        ("inflated", specs.dyad_run(dyad, "v", usual, inflation=extended.dyad_inflation)),
    ]
    truth = specs.dyad_truth(config.dyad, "causality")
    return {"kind": "dyad", "seed": seed, "truth": truth, "runs": runs}


def _discovery(config: Config, seed: int) -> Spec:
    system = config.lorenz84.model_copy(update={"seed": seed, "scheme": "paper"})
    changes = [("stochastic", {}), ("deterministic", {"scheme": "deterministic"})]
    sizes = [("resized", {"members": m}) for m in config.extended.discovery_members]
    runs = [
        (label, specs.lorenz84_run(system, "enkbs", system.iterations, **change))  # type: ignore[arg-type]
        for label, change in (*changes, *sizes)
    ]
    return {"kind": "discovery", "seed": seed, "truth": specs.lorenz84_truth(system), "runs": runs}
