"""Each job's slice of the config, as plain data. A job reruns exactly when its slice changes."""

from typing import Any, TypeAlias

from enkbs.paper.config import Dyad, Lorenz84, Lorenz96
from enkbs.settings import Strict

Spec: TypeAlias = dict[str, Any]


def pick(section: Strict, *keys: str) -> Spec:
    return section.model_dump(include=set(keys))


def spell(value: Any) -> str:
    """The one spelling of a value in a file name: 1 and 1.0 are the same cell."""
    return str(value).removesuffix(".0").replace("e+", "e")


def _draws(experiment: Lorenz96 | Dyad | Lorenz84) -> Spec:
    return pick(experiment, "generator", "seed")


def _lorenz96_model(config: Lorenz96) -> Spec:
    return {"name": "lorenz96"} | pick(
        config, "size", "forcing", "hidden_variance", "observed_variance"
    )


def lorenz96_truth(config: Lorenz96) -> Spec:
    return {"model": _lorenz96_model(config)} | _draws(config) | pick(config, "dt", "duration")


def lorenz96_run(config: Lorenz96, radius: float | None, inflation: float, **changes: Any) -> Spec:
    cell = {"radius": radius, "inflation": inflation}
    return _draws(config) | {
        "model": _lorenz96_model(config),
        "hidden": "odd",
        "start": {"std": config.initial_std},
        "settings": pick(config, "members", "scheme") | cell | changes,
        "output": pick(config, "thin", "score_from") | {"record_divergence": True},
    }


def _dyad_model(config: Dyad) -> Spec:
    return {"name": "dyad", **config.parameters.model_dump()}


def dyad_truth(config: Dyad, part: str) -> Spec:
    span = pick(getattr(config, part), "dt", "duration", "start", "spin_up")
    return {"model": _dyad_model(config)} | _draws(config) | span


def dyad_run(config: Dyad, cause: str, members: int, **changes: Any) -> Spec:
    return _draws(config) | {
        "model": _dyad_model(config),
        "hidden": cause,
        "start": {"std": getattr(config.causality.initial_std, cause)},
        "settings": {"members": members, "scheme": config.scheme} | changes,
        "output": {},
    }


def dyad_size_run(config: Dyad, members: int) -> Spec:
    return dyad_run(config, "v", members) | {
        "seed": (config.seed + members) % 2**32,
        "start": {"std": config.convergence.initial_std},
        "output": {"thin": 10, "record_divergence": True},
    }


def dyad_exact(config: Dyad) -> Spec:
    return {
        "model": _dyad_model(config),
        "hidden": "v",
        "start": config.exact_start.model_dump(),
        "settings": {"method": "exact"},
        "output": {},
        "generator": "numpy",  # it draws nothing, so a change of seed does not rerun it
        "seed": 0,
    }


def lorenz84_model(config: Lorenz84) -> Spec:
    return {"name": "lorenz84", **config.parameters.model_dump()}


def lorenz84_truth(config: Lorenz84) -> Spec:
    return {"model": lorenz84_model(config)} | _draws(config) | pick(config, "dt", "duration")


def lorenz84_guess(config: Lorenz84) -> Spec:
    return {"name": "equations"} | pick(config.first_guess, "equations", "noise")


def lorenz84_run(config: Lorenz84, sampler: str, last: int, **changes: Any) -> Spec:
    ensemble = pick(config, "members", "scheme") if sampler == "enkbs" else {}
    return _draws(config) | {
        "model": lorenz84_guess(config),
        "hidden": "x",
        "start": config.first_guess.start.model_dump(),
        "settings": {"method": sampler} | ensemble | changes,
        "observed_apart": True,
        "search": config.discovery.written(),
        "updates": last + 1,
        "sample_steps": round(config.sample_until / config.dt),
    }
