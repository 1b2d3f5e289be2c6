"""The best fit of a model's unknown parameters, from a guess that may be poor."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.advice import check_record
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.fitting.annealing import anneal, for_scouting
from enkbs.fitting.likelihood import Likelihood, fewest_members
from enkbs.fitting.scoring import Climber, Point, Summit
from enkbs.fitting.space import Space, only_spreads, space_of
from enkbs.fitting.uncertainty import Z_95, Profile, Uncertainty, profile_from_bound, uncertainty
from enkbs.kernels.simd import padded
from enkbs.models.model import Model
from enkbs.noise.streams import Stream

_SCOUTING = 0.1
_RIVAL_ITERATIONS = 12
_USUAL_ITERATIONS = 25
_FAR = 4  # standard deviations


class Effort(NamedTuple):
    """How a search is run."""

    members: int | None
    substeps: int | None
    stream: Stream
    iterations: int
    threads: int
    progress: Callable[[float], None] | None


class Visit(NamedTuple):
    """Where an iteration ended."""

    values: Floats
    log_likelihood: float
    annealing: bool  # with extra noise


class Fit(NamedTuple):
    space: Space
    summit: Summit
    uncertainty: Uncertainty
    on_bound: list[str]
    history: list[Visit]
    settings: Settings


def make_climber(problems: Sequence[Problem], effort: Effort, history: list[Visit]) -> Climber:
    for problem in problems:
        check_record(problem)
    members = padded(max(effort.members or 0, fewest_members(problems[0].model)))
    settings = Settings(members=members, substeps=effort.substeps)
    likelihood = Likelihood(problems, settings, effort.stream.normal(1).view(np.uint64)[0])

    def watch(point: Point) -> None:
        history.append(Visit(point.values, point.log_likelihood, bool(point.extra.any())))
        if effort.progress:  # the number of iterations is not known, so the end is only neared
            effort.progress(1 - 0.1 ** (len(history) / _USUAL_ITERATIONS))

    return Climber(likelihood, effort.iterations, effort.threads, watch)


def tolerance(problems: Sequence[Problem]) -> float:
    """In the log-likelihood. It leaves from 0.5% of a standard error to, on long records, 15%."""
    return float(np.clip(1e-7 * sum(len(problem.time) for problem in problems), 1e-5, 1e-2))


def started_at_the_record(problems: Sequence[Problem]) -> tuple[Model, list[str]]:
    """The model, with a wide start for measured variables that have the default and are far off."""
    model = problems[0].model
    starts = {}
    for column, measurement in problems[0].measurements.items():
        name = measurement.variable
        if name is None or problems[0].exact_variable(column):
            continue
        (row,) = model.rows([name])
        values = [problem.columns([column])[:, 0] for problem in problems]
        firsts = np.array(
            [part[np.isfinite(part)][0] for part in values if np.isfinite(part).any()]
        )
        is_default = (model.initial_mean[row], model.initial_std[row]) == (0, 1)
        given = any(variable == name for variable, _ in model.initial_formulas)
        if is_default and not given and np.abs(firsts).max() > _FAR:
            spread = max(np.nanstd(np.concatenate(values)), np.ptp(firsts), 1.0)
            starts[name] = {"mean": float(firsts.mean()), "std": float(spread)}
    return model.with_initial(starts), list(starts)


def fit_parameters(problems: Sequence[Problem], effort: Effort) -> Fit:
    model = problems[0].model
    if not model.unknowns:
        raise InputError(
            "The model has no unknown parameter. Write one as, for example, "
            "`parameters: {a: {guess: 1, min: 0}}`."
        )
    space = space_of(model, list(model.unknowns))
    guess = np.array([model.parameters[name] for name in space.names])
    history: list[Visit] = []
    climber = make_climber(problems, effort, history)
    whole = climber.likelihood
    climber.likelihood = whole.on(for_scouting(problems))
    values = _scout(climber, space, guess)
    climber.likelihood = whole
    start = climber.highest(space, [values, guess], np.zeros(len(model.variables)))[0]
    summit = climber.climb(space, start, tolerance(problems))

    # A spread of 0 has no slope, so a search can rest there although a higher point lies inside.
    side = Climber(whole, 10**9, effort.threads, lambda point: None)
    profiles = _profiles(side, space, summit, guess)
    inside = max((one.best for one in profiles.values()), key=_height, default=summit.point)
    if _height(inside) > _height(summit.point) + _SCOUTING:
        summit = climber.climb(space, inside, tolerance(problems))
        profiles = _profiles(side, space, summit, guess)

    found = uncertainty(space, summit.point.values, summit.slope)
    for i, profile in profiles.items():
        found.covariance[i] = found.covariance[:, i] = 0.0
        found.covariance[i, i] = (profile.reach / Z_95) ** 2
    on_bound = list(profiles)
    return Fit(space, summit, found, [space.names[i] for i in on_bound], history, whole.settings)


def _height(point: Point) -> float:
    return point.log_likelihood


def _profiles(climber: Climber, space: Space, summit: Summit, guess: Floats) -> dict[int, Profile]:
    """For each parameter that a bound holds."""
    held = np.flatnonzero(summit.pinned).tolist() if summit.converged else []
    return {i: profile_from_bound(climber, space, summit, i, guess[i]) for i in held}


def _scout(climber: Climber, space: Space, guess: Floats) -> Floats:
    """The better of two summits: one reached by annealing, and one straight from the guess."""
    problem = climber.likelihood.problems[0]
    annealed = anneal(climber, space, guess, only_spreads(problem, space.names))
    starts = [guess] if annealed is guess else [annealed, guess]
    first, *rivals = climber.highest(space, starts, np.zeros(len(problem.model.variables)))
    if climber.budget <= 1:
        return first.values
    summits = [climber.climb(space, first, _SCOUTING, climber.budget - 1).point]
    for rival in rivals if climber.budget > 2 * _RIVAL_ITERATIONS else ():
        summits.append(climber.climb(space, rival, _SCOUTING, _RIVAL_ITERATIONS).point)
    return max(summits, key=_height).values
