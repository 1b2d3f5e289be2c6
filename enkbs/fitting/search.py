"""The best fit of a model's unknown parameters, from a guess that may be poor."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.choice import choose_likelihood
from enkbs.assimilation.problem.checks import check_record
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.fitting.annealing import anneal, subsampled
from enkbs.fitting.scoring import FisherScoring, Optimum, Point
from enkbs.fitting.space import Space, only_spreads, space_of
from enkbs.fitting.uncertainty import Z_95, Profile, Uncertainty, profile_from_bound, uncertainty
from enkbs.models.model import Model
from enkbs.noise.streams import Stream

_ROUGH = 0.1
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


class Iterate(NamedTuple):
    """Where an iteration ended."""

    values: Floats
    log_likelihood: float
    annealing: bool  # with extra noise


class Fit(NamedTuple):
    space: Space
    optimum: Optimum
    uncertainty: Uncertainty
    on_bound: list[str]
    history: list[Iterate]
    settings: Settings


def make_optimiser(
    problems: Sequence[Problem], effort: Effort, history: list[Iterate]
) -> FisherScoring:
    for problem in problems:
        check_record(problem)
    likelihood = choose_likelihood(problems, effort.members, effort.substeps, effort.stream)

    def callback(point: Point) -> None:
        history.append(Iterate(point.values, point.log_likelihood, bool(point.extra.any())))
        if effort.progress:  # the number of iterations is not known, so the end is only neared
            effort.progress(1 - 0.1 ** (len(history) / _USUAL_ITERATIONS))

    return FisherScoring(likelihood, effort.iterations, effort.threads, callback)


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
        given = model.initial_joint or any(key[0] == name for key in model.initial_formulas)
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
    history: list[Iterate] = []
    optimiser = make_optimiser(problems, effort, history)
    whole = optimiser.likelihood
    optimiser.likelihood = whole.on(subsampled(problems))
    values = _rough_fit(optimiser, space, guess)
    optimiser.likelihood = whole
    start = optimiser.likeliest(space, [values, guess], np.zeros(len(model.variables)))
    optimum = optimiser.maximise(space, start, tolerance(problems))

    # The gradient vanishes at a spread of 0, so a search can stop there short of the optimum.
    side = FisherScoring(whole, 10**9, effort.threads, lambda point: None)
    profiles = _profiles(side, space, optimum, guess)
    inside = max(
        (one.best for one in profiles.values()), key=_log_likelihood, default=optimum.point
    )
    if _log_likelihood(inside) > _log_likelihood(optimum.point) + _ROUGH:
        optimum = optimiser.maximise(space, inside, tolerance(problems))
        profiles = _profiles(side, space, optimum, guess)

    found = uncertainty(space, optimum.point.values, optimum.derivatives)
    for i, profile in profiles.items():
        found.covariance[i] = found.covariance[:, i] = 0.0
        found.covariance[i, i] = (profile.reach / Z_95) ** 2
    on_bound = list(profiles)
    return Fit(space, optimum, found, [space.names[i] for i in on_bound], history, whole.settings)


def _log_likelihood(point: Point) -> float:
    return point.log_likelihood


def _profiles(
    optimiser: FisherScoring, space: Space, optimum: Optimum, guess: Floats
) -> dict[int, Profile]:
    """For each parameter that a bound holds."""
    held = np.flatnonzero(optimum.on_bound).tolist() if optimum.converged else []
    return {i: profile_from_bound(optimiser, space, optimum, i, guess[i]) for i in held}


def _rough_fit(optimiser: FisherScoring, space: Space, guess: Floats) -> Floats:
    """Near an optimum, from the end of annealing or from the guess, whichever is likelier."""
    problem = optimiser.likelihood.problems[0]
    annealed = anneal(optimiser, space, guess, only_spreads(problem, space.names))
    starts = [guess] if annealed is guess else [annealed, guess]
    start = optimiser.likeliest(space, starts, np.zeros(len(problem.model.variables)))
    if optimiser.budget <= 1:
        return start.values
    return optimiser.maximise(space, start, _ROUGH, optimiser.budget - 1).point.values
