"""The best fit of a model's unknown parameters, from a guess that may be poor."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.choice import choose_likelihood
from enkbs.assimilation.likelihood import Wanted
from enkbs.assimilation.problem.checks import check_record
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.fitting.annealing import anneal, subsampled
from enkbs.fitting.curvature import with_observed_information, without_spike
from enkbs.fitting.error_bars import Ends, error_bars
from enkbs.fitting.refining import error_factors, refitted, warn_if_unsettled, widened, widened_ends
from enkbs.fitting.scoring import FisherScoring, Optimum, Point
from enkbs.fitting.space import Space, only_spreads, space_of
from enkbs.fitting.suiting import suited_start, within
from enkbs.fitting.uncertainty import Uncertainty
from enkbs.models.model import Model
from enkbs.noise.streams import Stream

_ROUGH = 0.1
_USUAL_ITERATIONS = 25
_FAR = 4  # standard deviations


class Effort(NamedTuple):
    """How a search is run."""

    wanted: Wanted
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
    ends: Ends | None = None
    doubt: str = ""  # why it cannot be trusted


def make_optimiser(
    problems: Sequence[Problem], effort: Effort, history: list[Iterate]
) -> FisherScoring:
    for problem in problems:
        check_record(problem)
    likelihood = choose_likelihood(problems, effort.wanted, effort.stream)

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
    for column, measurement in () if model.grid else problems[0].measurements.items():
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
    require_enough_values(problems, len(model.unknowns))
    space = space_of(model, list(model.unknowns))
    guess = np.array([model.parameters[name] for name in space.names])
    history: list[Iterate] = []
    optimiser = make_optimiser(problems, effort, history)
    whole = optimiser.likelihood
    optimiser.likelihood = whole.on(subsampled(problems))
    values = _rough_fit(optimiser, space, guess)
    optimiser.likelihood = whole
    start = optimiser.likeliest(space, [values, guess], np.zeros(len(model.variables)))
    start = suited_start(optimiser, space, start, _ROUGH)
    whole = optimiser.likelihood
    optimum = optimiser.maximise(space, start, tolerance(problems))

    side = FisherScoring(whole, 10**9, effort.threads, lambda point: None)
    spreads = only_spreads(problems[0], space.names)
    while True:
        optimum = with_observed_information(side, space, optimum)
        if not optimum.converged and optimiser.budget > 0:
            optimum = without_spike(side, space, optimum, start)
        found = error_bars(side, space, optimum, guess, spreads)
        # The gradient vanishes at a spread of 0, so a search can stop short of the optimum.
        if found.higher is None:
            break
        optimum = optimiser.maximise(space, found.higher, tolerance(problems))
        optimum = optimum._replace(converged=optimum.converged and optimiser.budget >= 0)
    on_bound = [space.names[i] for i in np.flatnonzero(optimum.on_bound) if optimum.converged]
    fit = Fit(space, optimum, found.uncertainty, on_bound, history, whole.settings, found.ends)
    optimiser.likelihood = whole.refined()
    return (
        fit if optimiser.likelihood is whole or not optimum.converged else _refined(fit, optimiser)
    )


def _refined(fit: Fit, optimiser: FisherScoring) -> Fit:
    assert fit.ends
    optimum = refitted(optimiser, fit.space, fit.optimum.point)
    old, new = fit.optimum.point.values, optimum.point.values
    found = widened(fit.uncertainty, new - old)
    factors = error_factors(fit.uncertainty, found)
    warn_if_unsettled(fit.space.names, factors)
    return fit._replace(
        optimum=optimum,
        uncertainty=found,
        settings=optimiser.likelihood.settings,
        ends=widened_ends(fit.space, fit.ends, old, new, factors),
    )


def require_enough_values(problems: Sequence[Problem], unknowns: int) -> None:
    values = sum(int(np.isfinite(one.readings(one.roles.effects)).sum()) for one in problems)
    if unknowns > values:
        raise InputError(
            f"There are {unknowns} unknowns but only {values} value(s), which cannot decide them "
            "all. Give some of them a number, or measure more."
        )


def _rough_fit(optimiser: FisherScoring, space: Space, guess: Floats) -> Floats:
    """Near an optimum, from the end of annealing or from the guess, whichever is likelier."""
    problem = optimiser.likelihood.problems[0]
    annealed = anneal(optimiser, space, guess, only_spreads(problem, space.names))
    starts = [guess] if annealed is guess else [annealed, guess]
    start = optimiser.likeliest(space, starts, np.zeros(len(problem.model.variables)))
    if optimiser.budget <= 1:
        return start.values
    return optimiser.maximise(
        within(optimiser, space), start, _ROUGH, optimiser.budget - 1
    ).point.values
