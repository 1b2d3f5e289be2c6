"""The best fit of a model's unknown parameters, from a guess that may be poor."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.arrays import Floats
from enkbs.assimilation.problem import Problem
from enkbs.assimilation.robust.advice import check_record
from enkbs.errors import EnkbsError, InputError
from enkbs.fitting.annealing import anneal, for_scouting
from enkbs.fitting.likelihood import Likelihood, fewest_members
from enkbs.fitting.scoring import Climber, Point, Summit
from enkbs.fitting.space import Space, only_spreads, space_of
from enkbs.fitting.uncertainty import Z_95, Uncertainty, reach_from_bound, uncertainty
from enkbs.kernels.simd import padded
from enkbs.models.model import Model
from enkbs.noise.streams import Stream
from enkbs.settings import Settings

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
    summit = climber.climb(
        space, climber.start(space, values, np.zeros(len(model.variables))), tolerance(problems)
    )

    found = uncertainty(space, summit.point.values, summit.slope)
    on_bound = np.flatnonzero(summit.pinned) if summit.converged else np.zeros(0, int)
    side = Climber(whole, 10**9, effort.threads, lambda point: None)
    for i in on_bound:
        reach = reach_from_bound(side, space, summit, int(i), guess[i])
        found.covariance[i] = found.covariance[:, i] = 0.0
        found.covariance[i, i] = (reach / Z_95) ** 2
    return Fit(space, summit, found, [space.names[i] for i in on_bound], history, whole.settings)


def _scout(climber: Climber, space: Space, guess: Floats) -> Floats:
    """The better of two summits: one reached by annealing, and one straight from the guess."""
    problem = climber.likelihood.problems[0]
    silence = np.zeros(len(problem.model.variables))
    annealed = anneal(climber, space, guess, only_spreads(problem, space.names))
    starts = [guess] if annealed is guess else [annealed, guess]
    summits: list[Point] = []
    for start in starts:
        try:
            point = climber.start(space, start, silence)
            most = _RIVAL_ITERATIONS if summits else 10**9
            if not summits or climber.budget > 2 * most:
                summits.append(climber.climb(space, point, _SCOUTING, most).point)
        except EnkbsError:
            if start is guess and not summits:
                raise
    return max(summits, key=lambda point: point.log_likelihood).values
