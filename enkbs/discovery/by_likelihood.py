"""Discovery by likelihood: fit the whole library, drop what the records do not need, and refit."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.discovery.candidates import Candidates
from enkbs.discovery.selection import bars_for, best_subsets, laplace
from enkbs.discovery.starts import damped, other_starts
from enkbs.errors import DivergenceError, EnkbsError
from enkbs.fitting.annealing import extra_noise
from enkbs.fitting.hessian import with_observed_information
from enkbs.fitting.scoring import Derivatives, FisherScoring, Optimum, Point
from enkbs.fitting.search import (
    Effort,
    Fit,
    Search,
    Start,
    Strategy,
    refit_and_widen,
    require_enough_values,
)
from enkbs.fitting.space import Space, only_spreads
from enkbs.fitting.uncertainty import uncertainty

_STRATEGY = Strategy(tolerance=1.0, iterations=15, noise_shares=(0.0, 0.003, 0.01, 0.03, 0.1))
_ROUGH_DISTANCE = 0.2  # in standard errors: how far a typical coefficient may stay from its optimum
_REFIT_TOLERANCE = 0.1  # in the log-likelihood, for each set of terms
_FLOOR_SHARES = 1e-3 * 1.5 ** np.arange(12)  # of extra process noise, as in annealing
_TOLERATED_LOSS = 2.0  # in the log-likelihood
_SHRINKAGE = 0.5, 0.1  # factors on a guess
_RIVAL_MARGIN = 4.0  # in θ²/var(θ), so odds of 1 to 7
_PREDICTED = 0.03  # the share of a cost by which a belief that is kept may have missed it
_MAX_TRIED = 3  # sets of terms that are fitted before the best so far is taken as final


class Found(NamedTuple):
    fit: Fit
    significance: Floats  # by parameter, θ²/var(θ); for a dropped term, were it put back
    bars: Floats  # by coefficient, the significance that it must reach
    rival: Flags | None  # it flags the parameters of a model that is nearly as good
    dropped: list[int]
    floor: Floats  # by variable, the least extra process noise that a localized filter was given


class _Choice(NamedTuple):
    dropped: list[int]
    optimum: Optimum


def search_terms(candidates: Candidates, effort: Effort) -> Found:
    full = candidates.space()
    tolerance = max(_STRATEGY.tolerance, _ROUGH_DISTANCE**2 / 2 * full.directions.shape[1])
    search = Search(candidates.problems, full, effort, _STRATEGY._replace(tolerance=tolerance))
    optimiser = search.optimiser
    require_enough_values(candidates.problems, full.directions.shape[1])
    free = int(full.directions[: candidates.count].any(axis=0).sum())
    variables = len(candidates.model.row_names)
    bars = bars_for(free, np.tile(candidates.library.degrees, candidates.shape[0]), variables)

    start, optimum = _approach(search, candidates)
    optimum = optimum or search.climb(full, [start.values], tolerance)
    floor = np.zeros_like(start.extra)
    is_unstable = False
    if coarse := search.refine():
        try:
            floor = _tolerated_noise(optimiser, full, optimum.point)
            optimum = search.climb(full, [optimum.point.values], tolerance, floor, 2)
        except DivergenceError:
            # The search has stalled where one more member would blow up. It goes on with the
            # members that it has, and is reported as not converged.
            optimiser.likelihood, coarse, is_unstable = coarse.likelihood, None, True

    stepwise = _Stepwise(search, candidates, bars, floor)
    choice = stepwise.run(_Choice([], optimum), optimum.derivatives)
    while True:
        dropped, space = choice.dropped, candidates.space(choice.dropped)
        optimum = optimiser.maximise(space, choice.optimum.point, search.final_tolerance)
        gain = optimum.point.log_posterior - choice.optimum.point.log_posterior
        if gain < _TOLERATED_LOSS or optimiser.budget <= 0:
            break
        # The terms were chosen far from the optimum, where a needless one can look significant.
        choice = stepwise.run(_Choice(dropped, optimum), optimiser.evaluate(full, optimum.point))
    stepwise.settled &= gain < _TOLERATED_LOSS and not is_unstable
    optimum = optimum._replace(converged=optimum.converged and stepwise.settled)
    optimum = with_observed_information(optimiser, space, optimum)
    errors = uncertainty(space, optimum.point.values, optimum.derivatives)
    if coarse:
        _, errors = refit_and_widen(coarse, space, optimum.point, errors)
    on_bound = [space.names[i] for i in space.leaders[optimum.on_bound]]
    fit = Fit(space, optimum, errors, on_bound, search.history, optimiser.likelihood.settings)
    return Found(fit, stepwise.significance(dropped), bars, stepwise.rival(dropped), dropped, floor)


def _approach(search: Search, candidates: Candidates) -> tuple[Point, Optimum | None]:
    """If the filter diverges under the guess, try the same with smaller coefficients."""
    spreads = only_spreads(candidates.problems[0], candidates.names[candidates.count :])
    spreads = np.append(np.zeros(candidates.count, bool), spreads)
    guess = candidates.values(candidates.first_coefficients)
    if candidates.model.grid and not candidates.library.adding:
        guess = candidates.onto(candidates.values(damped(candidates)), [])
    regressions, others = candidates.regressions(), other_starts(candidates)
    try:
        return search.approach([Start(guess, regressions), *others], spreads)
    except EnkbsError:
        for factor in _SHRINKAGE:
            shrunk = candidates.onto(candidates.values(factor * candidates.first_coefficients), [])
            with suppress(EnkbsError):
                return search.approach([Start(shrunk, regressions), *others], spreads)
        raise


def _tolerated_noise(optimiser: FisherScoring, space: Space, point: Point) -> Floats:
    """Return the most extra process noise that the record allows, where it exceeds the model's.

    With next to no noise a localized filter is overconfident, and its errors pass for terms.
    """
    problems = optimiser.likelihood.problems
    tolerated, unit = np.zeros_like(point.extra), extra_noise(problems, 1.0)
    best = optimiser.start(space, point.values, point.extra).log_posterior
    with suppress(EnkbsError):
        for share in _FLOOR_SHARES:
            extra = np.maximum(share * unit, point.extra)
            height = optimiser.start(space, point.values, extra).log_posterior
            if height < best - _TOLERATED_LOSS:
                break
            tolerated, best = share * unit, max(best, height)
    own = problems[0].model.with_parameters(**space.named(point.values)).noise_sizes
    return np.where(tolerated > own, tolerated, 0.0)


class _Stepwise:
    """It chooses terms on the Gaussian belief at the last fit, and checks each choice by a fit."""

    def __init__(self, search: Search, candidates: Candidates, bars: Floats, floor: Floats) -> None:
        self.floor = floor
        self.search = search
        self.candidates = candidates
        self.bars = bars
        self.settled = False

    def run(self, best: _Choice, derivatives: Derivatives) -> _Choice:
        """Start from this choice, with the derivatives of the whole library at it."""
        self._approximate(derivatives, best)
        self.settled = False
        tried = {self._signature(best.dropped)}
        while self.search.optimiser.budget > 0:
            better = self._better_than(best, tried)
            if better is None:
                self.settled = True
                break
            if not self._was_predicted(best, better):
                point = better.optimum.point
                self._approximate(self.search.optimiser.evaluate(self.search.space, point), better)
            best = better
        return best

    def _was_predicted(self, old: _Choice, new: _Choice) -> bool:
        """Keeping a belief that knew the cost of this change saves a run for each term."""
        expected = self.belief.without(new.dropped).cost - self.belief.without(old.dropped).cost
        cost = 2 * (old.optimum.point.log_posterior - new.optimum.point.log_posterior)
        return abs(cost - expected) < _PREDICTED * abs(expected)

    def _better_than(self, best: _Choice, tried: set[bytes]) -> _Choice | None:
        for dropped, _ in self.subsets[:_MAX_TRIED]:
            signature = self._signature(dropped)
            if signature == self._signature(best.dropped):
                return None
            if signature not in tried:
                tried.add(signature)
                choice = self._fit(dropped)
                if choice and self._score(choice) > self._score(best):
                    return choice
        return None

    def rival(self, chosen: list[int]) -> Flags | None:
        """Flag the parameters of another set of terms that is nearly as good, if there is one."""
        for dropped, shortfall in self.subsets:
            if shortfall < _RIVAL_MARGIN and self._signature(dropped) != self._signature(chosen):
                return np.asarray(self.candidates.space(dropped).directions.any(axis=1))
        return None

    def significance(self, dropped: Sequence[int]) -> Floats:
        result = self.belief.without(dropped).significance
        for _, freed in self.belief.without_all_but_each(dropped):
            result = np.where(np.isnan(result), freed.significance, result)
        return result

    def _score(self, choice: _Choice) -> float:
        return 2 * choice.optimum.point.log_posterior + self.bars[choice.dropped].sum()

    def _signature(self, dropped: Sequence[int]) -> bytes:
        """Constraints tie terms together, so two lists may drop the same ones."""
        return self.candidates.space(dropped).directions.any(axis=1).tobytes()

    def _fit(self, dropped: list[int]) -> _Choice | None:
        space = self.candidates.space(dropped)
        values = self.candidates.onto(self.belief.without(dropped).mean, dropped)
        values = np.where(np.isfinite(space.low) | np.isfinite(space.high), self.last, values)
        try:
            return _Choice(
                dropped, self.search.climb(space, [values], _REFIT_TOLERANCE, self.floor)
            )
        except EnkbsError:
            return None

    def _approximate(self, derivatives: Derivatives, choice: _Choice) -> None:
        """Form the belief, holding the bounded parameters, which as a rule are spreads."""
        self.last = choice.optimum.point.values
        full = self.search.space
        bounded = np.isfinite(full.low) | np.isfinite(full.high)
        free = np.asarray(~full.directions[bounded].any(axis=0))
        information = derivatives.information + 1e-9 * np.diag(derivatives.information.diagonal())
        belief = laplace(derivatives.values, information, full.directions, free)
        newton_step = belief.covariance[:, full.leaders] @ derivatives.gradient
        self.belief = belief._replace(mean=belief.mean + newton_step)
        self.subsets = best_subsets(self.belief, self.bars, choice.dropped)
