"""A fit by importance sampling on the particle filter's noisy likelihood.

Parameters are drawn from a Student distribution, which starts at the Gaussian fit and follows the
weighted draws in tempered rounds. A parameter without a prior has a flat one within its range.
"""

import math
from collections.abc import Sequence
from itertools import count as counting
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.likelihood import Run
from enkbs.assimilation.particles.bridge import exact_columns, finer_times
from enkbs.assimilation.particles.cloud import Options
from enkbs.assimilation.particles.estimator import FEWEST, require_few_variables
from enkbs.assimilation.particles.likelihood import log_likelihood, places
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.fitting.by_scoring import fit_parameters
from enkbs.fitting.error_bars import Ends
from enkbs.fitting.proposal import Proposal, effective_size, first_proposal, quantiles
from enkbs.fitting.scoring import Point
from enkbs.fitting.search import Effort, Fit, Iterate
from enkbs.fitting.uncertainty import Uncertainty
from enkbs.kernels.interrupts import thread_map
from enkbs.noise.streams import key_from

_DRAWS = 20, 15  # a round has the first number, and the second for each parameter
_ROUNDS = 30
_REPEATS = 8  # runs, from which the scatter is judged
_EFFECTIVE_DRAWS = 100  # these give an estimate to a tenth of its standard error
_SCATTER, _HOPELESS = 1.0, 5.0  # of the log-likelihood from run to run
_MAX_WORK = 2 * 10**6  # particles times steps, in one run


class _Round(NamedTuple):
    draws: Floats  # (draw, parameter), on the proposal's scale
    log_weights: Floats


def fit_by_particles(problems: Sequence[Problem], effort: Effort) -> Fit:
    sampler = _Sampler(problems, effort)
    start = fit_parameters(
        problems, effort._replace(wanted=effort.wanted._replace(members=None), progress=None)
    )
    proposal = first_proposal(start.space, start.optimum.point.values, start.uncertainty.covariance)
    history: list[Iterate] = []
    kept: list[_Round] = []
    hopeless = 0
    doubt = "its estimates were still moving when it stopped"
    for number in range(min(_ROUNDS, effort.iterations)):
        centre = proposal.values(proposal.mean)
        if not kept:
            log_p, scatter = sampler.enough_particles(start.space.names, centre)
            hopeless = hopeless + 1 if scatter > _HOPELESS else 0
        history.append(Iterate(centre, log_p, False))
        if hopeless == 3:
            break
        latest = sampler.draw(start.space.names, proposal)
        # A round from a proposal that is still far off would only add noise to the later ones.
        near = effective_size(latest.log_weights) > len(latest.draws) / 5
        kept = [*kept, latest] if near or kept else []
        draws, log_weights = _pooled(kept) if kept else latest
        proposal = proposal.following(draws, log_weights)
        if effort.progress:
            effort.progress(
                max(min(effective_size(log_weights) / _EFFECTIVE_DRAWS, 1), number / _ROUNDS)
            )
        if kept and effective_size(log_weights) >= _EFFECTIVE_DRAWS:
            doubt = ""
            break
    log_p, scatter = sampler.estimate(start.space.names, proposal.values(proposal.mean))
    if scatter > 2 * _SCATTER:
        doubt = f"with {sampler.count:,} particles, its log-likelihood scatters by {scatter:.2g}"
    history.append(Iterate(proposal.values(proposal.mean), log_p, False))
    return _finished(start, sampler, proposal, kept, history, doubt)


def _pooled(rounds: list[_Round]) -> _Round:
    """Truncate the weights at √count times their mean, so that no lucky run dominates."""
    draws, log_weights = map(np.concatenate, zip(*rounds, strict=True))
    most = np.logaddexp.reduce(log_weights) - math.log(len(draws)) / 2
    return _Round(draws, log_weights.clip(max=most))


def _finished(
    start: Fit,
    sampler: "_Sampler",
    proposal: Proposal,
    kept: list[_Round],
    history: list[Iterate],
    doubt: str,
) -> Fit:
    if not kept:
        kept = [_Round(*proposal.sample(np.random.default_rng(0), 1000))]
        kept[0].log_weights[:] = 0.0
    draws, log_weights = _pooled(kept)
    weights = np.exp(log_weights - log_weights.max())
    values = proposal.values(draws)
    covariance = np.atleast_2d(np.cov(values.T, aweights=weights))
    lower, upper = np.transpose([quantiles(one, weights, [0.025, 0.975]) for one in values.T])
    estimate, log_p, _ = history[-1]
    named = dict(zip(start.space.names, estimate.tolist(), strict=True))
    scores = places(sampler.problems, named, sampler.options())
    run = Run(
        np.array([log_p]),
        scores,
        np.ones_like(scores),
        scores,
        lambda _: scores,
        np.empty(0),
        None,
    )
    none = np.zeros(len(estimate), bool)
    point = Point(estimate, start.optimum.point.extra, run, start.space.deviations(estimate))
    if doubt:
        doubt = (
            f"The fit by particles cannot be trusted: {doubt}. More {option('members')} may help."
        )
    return Fit(
        space=start.space,
        optimum=start.optimum._replace(point=point, converged=not doubt, on_bound=none),
        uncertainty=Uncertainty(covariance, []),
        on_bound=[],
        history=history,
        settings=sampler.settings.model_copy(update={"members": sampler.count}),
        ends=Ends(lower, upper, none, none, none),
        doubt=doubt,
    )


class _Sampler:
    """It runs the particle filter, each time on new random numbers."""

    def __init__(self, problems: Sequence[Problem], effort: Effort) -> None:
        self.settings = Settings(method="particles", substeps=effort.wanted.substeps)
        require_few_variables(problems[0], self.settings)
        self.problems = problems
        self.threads = effort.threads
        self.count = self.fewest = max(FEWEST, effort.wanted.members or 0)
        steps = (finer_times(one, 1) if exact_columns(one) else one.time for one in problems)
        self.most = _MAX_WORK // sum(map(len, steps))
        key = int(key_from(effort.stream.twin()))
        self.generator = np.random.default_rng(key)
        self.keys = counting(key >> 16)

    def options(self, fineness: int = 1) -> Options:
        return Options(self.count, next(self.keys), self.settings.substeps, fineness)

    def log_likelihoods(self, names: list[str], values: Floats, options: list[Options]) -> Floats:
        def run(given: Floats, own: Options) -> float:
            try:
                return log_likelihood(
                    self.problems, dict(zip(names, given.tolist(), strict=True)), own
                )
            except InputError:  # the model is not defined there
                return -math.inf

        with thread_map(self.threads) as each:
            return np.array(list(each(run, values, options)))

    def enough_particles(self, names: list[str], values: Floats) -> tuple[float, float]:
        """Add particles until the log-likelihood scatters little; return it and its scatter."""
        self.count = max(self.count // 4, self.fewest)
        while True:
            log_p, scatter = self.estimate(names, values)
            if scatter < _SCATTER or self.count >= self.most:
                return log_p, scatter
            self.count = min(self.count * (4 if scatter > 2 * _SCATTER else 2), self.most)

    def estimate(self, names: list[str], values: Floats) -> tuple[float, float]:
        """Return the log-likelihood and its scatter from run to run.

        Half of the runs have finer bridges, so that the error of the bridges counts too.
        """
        options = [self.options(1 + number % 2) for number in range(_REPEATS)]
        log_ps = self.log_likelihoods(names, np.tile(values, (_REPEATS, 1)), options)
        scatter = float(log_ps.std(ddof=1)) if np.isfinite(log_ps).all() else math.inf
        return float(np.logaddexp.reduce(log_ps)) - math.log(_REPEATS), scatter

    def draw(self, names: list[str], proposal: Proposal) -> _Round:
        draws, log_ratios = proposal.sample(self.generator, _DRAWS[0] + _DRAWS[1] * len(names))
        values, space = proposal.values(draws), proposal.space
        log_ps = self.log_likelihoods(names, values, [self.options() for _ in draws])
        for i, prior in space.priors.items():  # as a density of the parameter itself
            log_ratios += [prior.log_density(value) for value in values[:, i]]
            log_ratios -= np.log(values[:, i].clip(1e-300)) if prior.log else 0.0
        if not np.isfinite(log_ps).any():
            raise InputError(
                "No particle gets through the record near the Gaussian fit. Check the model."
            )
        return _Round(draws, log_ps + log_ratios)
