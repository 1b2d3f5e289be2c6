"""Each job's slice of the config. A job reruns exactly when its spec changes."""

from typing import Any, Literal

from enkbs.base.settings import Generator, Method, Search, Settings, Strict
from enkbs.paper.config import Dyad, DyadCausality, DyadConvergence, Lorenz84, Lorenz96


class ModelSpec(Strict):
    name: Literal["lorenz96", "dyad", "lorenz84", "equations"]
    arguments: dict[str, Any]  # of the function that builds it


class Draws(Strict):
    generator: Generator
    seed: int


class Truth(Strict):
    system: ModelSpec
    draws: Draws
    dt: float
    duration: float
    start: dict[str, float] | None = None  # by default, the model's initial mean
    start_variance: float | None = None  # of a random offset from that mean
    spin_up: float = 0.0


class Kept(Strict):
    """The fields of `Output` that a job sets."""

    thin: int = 1
    score_from: float = 0.0
    record_divergence: bool = False


class Run(Strict):
    system: ModelSpec
    draws: Draws
    hidden: str  # a variable, or "odd" for x1, x3, …
    start_mean: float | None = None  # by default, the truth
    start_std: float
    settings: Settings
    kept: Kept = Kept()
    observed_apart: bool = False  # see DrawOrder


class Learning(Run):
    """A run of equation discovery."""

    search: Search
    updates: int
    sample_steps: int  # of each sampled path that are stored


class Drawing(Strict):
    layout: str  # a function in figures.py
    arguments: dict[str, Any] = {}
    true_system: ModelSpec | None = None  # for its coefficients


def _draws(experiment: Lorenz96 | Dyad | Lorenz84) -> Draws:
    return Draws(generator=experiment.generator, seed=experiment.seed)


def _lorenz96_system(config: Lorenz96) -> ModelSpec:
    keys = {"size", "forcing", "hidden_variance", "observed_variance"}
    return ModelSpec(name="lorenz96", arguments=config.model_dump(include=keys))


def lorenz96_truth(config: Lorenz96) -> Truth:
    return Truth(
        system=_lorenz96_system(config),
        draws=_draws(config),
        dt=config.dt,
        duration=config.duration,
        start_variance=config.start_variance,
    )


def lorenz96_run(config: Lorenz96, radius: float | None, inflation: float, **changes: Any) -> Run:
    """`changes` are to the settings."""
    usual = {"members": config.members, "scheme": config.scheme}
    cell = {"radius": radius, "inflation": inflation}
    return Run(
        system=_lorenz96_system(config),
        draws=_draws(config),
        hidden="odd",
        start_std=config.initial_std,
        settings=Settings.model_validate(usual | cell | changes),
        kept=Kept(thin=config.thin, score_from=config.score_from, record_divergence=True),
    )


def _dyad_system(config: Dyad) -> ModelSpec:
    return ModelSpec(name="dyad", arguments=config.parameters.model_dump())


def dyad_truth(config: Dyad, part: str) -> Truth:
    span: DyadCausality | DyadConvergence = getattr(config, part)
    return Truth(
        system=_dyad_system(config),
        draws=_draws(config),
        dt=span.dt,
        duration=span.duration,
        start=span.start.model_dump(),
        spin_up=span.spin_up if isinstance(span, DyadCausality) else 0.0,
    )


def dyad_run(config: Dyad, cause: str, members: int, **changes: Any) -> Run:
    return Run(
        system=_dyad_system(config),
        draws=_draws(config),
        hidden=cause,
        start_std=getattr(config.causality.initial_std, cause),
        settings=Settings.model_validate({"members": members, "scheme": config.scheme} | changes),
    )


def dyad_size_run(config: Dyad, members: int) -> Run:
    return Run(
        system=_dyad_system(config),
        draws=Draws(generator=config.generator, seed=(config.seed + members) % 2**32),
        hidden="v",
        start_std=config.convergence.initial_std,
        settings=Settings(members=members, scheme=config.scheme),
        kept=Kept(thin=config.convergence.thin, record_divergence=True),
    )


def dyad_exact(config: Dyad) -> Run:
    return Run(
        system=_dyad_system(config),
        draws=Draws(generator="numpy", seed=0),  # it draws nothing, so a new seed does not rerun it
        hidden="v",
        start_mean=config.exact_start.mean,
        start_std=config.exact_start.std,
        settings=Settings(method="exact"),
    )


def lorenz84_system(config: Lorenz84) -> ModelSpec:
    return ModelSpec(name="lorenz84", arguments=config.parameters.model_dump())


def lorenz84_truth(config: Lorenz84) -> Truth:
    return Truth(
        system=lorenz84_system(config), draws=_draws(config), dt=config.dt, duration=config.duration
    )


def lorenz84_guess(config: Lorenz84) -> ModelSpec:
    return ModelSpec(name="equations", arguments=config.first_guess.model_dump(exclude={"start"}))


def lorenz84_run(config: Lorenz84, sampler: Method, last: int, **changes: Any) -> Learning:
    ensemble = {"members": config.members, "scheme": config.scheme} if sampler == "enkbs" else {}
    return Learning(
        system=lorenz84_guess(config),
        draws=_draws(config),
        hidden="x",
        start_mean=config.first_guess.start.mean,
        start_std=config.first_guess.start.std,
        settings=Settings.model_validate({"method": sampler} | ensemble | changes),
        observed_apart=True,
        search=config.discovery,
        updates=last + 1,
        sample_steps=round(config.sample_until / config.dt),
    )
