"""Discovery by likelihood: fit the whole library, drop what the records do not need, and refit."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.discovery.candidates import Candidates
from enkbs.discovery.damping import damped
from enkbs.discovery.selection import Belief, bars_for, best_subsets
from enkbs.discovery.starts import other_starts
from enkbs.errors import EnkbsError
from enkbs.fitting.annealing import STAGES, anneal, extra_noise, subsampled
from enkbs.fitting.curvature import with_observed_information
from enkbs.fitting.refining import refitted, tolerated_noise, widened
from enkbs.fitting.scoring import Derivatives, FisherScoring, Optimum, Point
from enkbs.fitting.search import (
    Effort,
    Fit,
    Iterate,
    make_optimiser,
    require_enough_values,
    tolerance,
)
from enkbs.fitting.space import Space, only_spreads
from enkbs.fitting.suiting import suited_start, within
from enkbs.fitting.uncertainty import invert, uncertainty

_ROUGH = 1.0  # in the log-likelihood: enough to choose terms by
_CLOSE = 0.1
_SHARES = 0.0, 0.003, 0.01, 0.03, 0.1  # of extra noise, as in annealing
_TAMER = 0.5, 0.1  # factors on a guess
_EVIDENCE = 3.0  # in the log-likelihood, for more of it to be preferred
_MOST_ITERATIONS = 15  # for one set of terms
_NEAR = 4.0  # in θ²/var(θ), so odds of 1 to 7
_FORETOLD = 0.03  # of a cost
_RIVALS = 3  # sets of terms that are fitted before the best so far is taken as final


class Found(NamedTuple):
    fit: Fit
    significance: Floats  # by parameter, θ²/var(θ); for a dropped term, were it put back
    bars: Floats  # by coefficient, the significance that it must reach
    rival: Flags | None  # by parameter, those of a model that is nearly as good
    dropped: list[int]
    floor: Floats  # by variable, the extra noise that a localized filter was given in any case


class _Choice(NamedTuple):
    dropped: list[int]
    optimum: Optimum


def search_terms(candidates: Candidates, effort: Effort) -> Found:
    history: list[Iterate] = []
    optimiser = make_optimiser(candidates.problems, effort, history)
    whole = optimiser.likelihood
    full = candidates.space()
    require_enough_values(candidates.problems, full.directions.shape[1])
    free = int(full.directions[: candidates.count].any(axis=0).sum())
    variables = len(candidates.model.row_names)
    bars = bars_for(free, np.tile(candidates.library.degrees, candidates.shape[0]), variables)

    optimiser.likelihood = whole.on(subsampled(candidates.problems))
    guess = candidates.values(candidates.first_coefficients)
    optimum = _from_the_guess(optimiser, candidates, guess)
    for other in other_starts(candidates):
        optimum = _better_start(optimiser, other, optimum, history)
    if optimiser.likelihood.problems is not whole.problems:
        optimiser.likelihood = whole
        optimum = _maximise_from(optimiser, full, [optimum.point.values, guess], _ROUGH)

    if (start := suited_start(optimiser, full, optimum.point, _ROUGH)) is not optimum.point:
        optimum = _maximise_from(optimiser, full, [start.values], _ROUGH)
    rough = optimiser.likelihood
    optimiser.likelihood = whole = rough.refined()
    floor = np.zeros_like(optimum.point.extra)
    if whole is not rough:
        start = optimiser.start(full, optimum.point.values, optimum.point.extra)
        floor = tolerated_noise(optimiser, full, start)
        optimum = _maximise_from(optimiser, full, [start.values], _ROUGH, floor, 2)

    search = _Search(optimiser, candidates, bars, floor)
    choice = search.run(optimum)
    space = candidates.space(choice.dropped)
    optimum = optimiser.maximise(space, choice.optimum.point, tolerance(whole.problems))
    optimum = optimum._replace(converged=optimum.converged and search.settled)
    optimum = with_observed_information(optimiser, space, optimum)
    found = uncertainty(space, optimum.point.values, optimum.derivatives)
    if whole is not rough:
        side = FisherScoring(rough, 10**9, effort.threads, lambda point: None)
        moved = refitted(side, space, optimum.point).point.values - optimum.point.values
        found = widened(found, moved)
    on_bound = [space.names[i] for i in space.leaders[optimum.on_bound]]
    fit = Fit(space, optimum, found, on_bound, history, whole.settings)
    dropped = choice.dropped
    return Found(fit, search.significance(dropped), bars, search.rival(dropped), dropped, floor)


def _from_the_guess(optimiser: FisherScoring, candidates: Candidates, guess: Floats) -> Optimum:
    """If the filter blows up under it, from the same with smaller coefficients."""
    if candidates.model.grid:
        guess = candidates.onto(candidates.values(damped(candidates)), [])
    try:
        return _fit_everything(optimiser, candidates, guess)
    except EnkbsError:
        for share in _TAMER:
            tamer = candidates.onto(candidates.values(share * candidates.first_coefficients), [])
            with suppress(EnkbsError):
                return _fit_everything(optimiser, candidates, tamer)
        raise


def _better_start(
    optimiser: FisherScoring, other: Candidates, best: Optimum, history: list[Iterate]
) -> Optimum:
    """The fit from another guess, if that is better. Only then do its iterations count."""
    budget, length = optimiser.budget, len(history)
    with suppress(EnkbsError):
        optimum = _fit_everything(optimiser, other, other.values(other.first_coefficients))
        if optimum.point.log_likelihood > best.point.log_likelihood + _ROUGH:
            return optimum
    optimiser.budget = budget
    del history[length:]
    return best


def _fit_everything(optimiser: FisherScoring, candidates: Candidates, guess: Floats) -> Optimum:
    full = candidates.space()
    values = guess
    if regressed := candidates.regressions():
        extra = extra_noise(optimiser.likelihood.problems, STAGES[0])
        with suppress(EnkbsError):  # a later stage may still run
            values = optimiser.likeliest(full, [regressed[0], guess], extra).values
    spreads = only_spreads(candidates.problems[0], candidates.names[candidates.count :])
    values = anneal(optimiser, full, values, np.append(np.zeros(candidates.count, bool), spreads))
    # On a precise record, the extra noise of annealing can spoil what the regression found.
    return _maximise_from(optimiser, full, [values, *regressed[1:], guess], _ROUGH)


def _maximise_from(
    optimiser: FisherScoring,
    space: Space,
    starts: list[Floats],
    gain: float,
    floor: Floats | float = 0.0,
    most: int = _MOST_ITERATIONS,
) -> Optimum:
    """From the best start, with what extra noise the records ask for in variables that have none.

    Without any, the filter of a chaotic model loses track for good at the least error in a term.
    """
    problems = optimiser.likelihood.problems
    silent = ~problems[0].model.noisy
    levels = [silent * extra_noise(problems, share) for share in (_SHARES if silent.any() else [0])]
    levels = [np.maximum(level, floor) for level in levels]
    optimum = None
    while levels:
        points = [_start(optimiser, space, starts, extra) for extra in levels]
        likelihoods = [point.log_likelihood if point else -np.inf for point in points]
        level = int(np.argmax(np.array(likelihoods) > max(likelihoods) - _EVIDENCE))
        if optimum and likelihoods[level] < optimum.point.log_likelihood - _EVIDENCE:
            break
        point = points[level] or optimiser.start(space, starts[0], levels[level])
        optimum = optimiser.maximise(within(optimiser, space), point, gain, most)
        starts = [optimum.point.values]
        levels = levels[:level]
    assert optimum
    return optimum


def _start(
    optimiser: FisherScoring, space: Space, starts: list[Floats], extra: Floats
) -> Point | None:
    try:
        return optimiser.likeliest(space, starts, extra)
    except EnkbsError:
        return None


class _Search:
    """Each choice of terms is made on the derivatives at the last, and then checked by a fit."""

    def __init__(
        self, optimiser: FisherScoring, candidates: Candidates, bars: Floats, floor: Floats
    ) -> None:
        self.floor = floor
        self.optimiser = optimiser
        self.candidates = candidates
        self.bars = bars
        self.full = candidates.space()
        self.settled = False

    def run(self, optimum: Optimum) -> _Choice:
        best = _Choice([], optimum)
        self._approximate(optimum.derivatives, best)
        tried = {self._zeros([])}
        while self.optimiser.budget > 0:
            better = self._better_than(best, tried)
            if better is None:
                self.settled = True
                break
            if not self._foretold(best, better):
                derivatives = self.optimiser.evaluate(self.full, better.optimum.point)
                self._approximate(derivatives, better)
            best = better
        return best

    def _foretold(self, old: _Choice, new: _Choice) -> bool:
        """Whether the belief knew what this change would cost. If so, it needs no renewing."""
        expected = self.belief.without(new.dropped).cost - self.belief.without(old.dropped).cost
        cost = 2 * (old.optimum.point.log_likelihood - new.optimum.point.log_likelihood)
        return abs(cost - expected) < _FORETOLD * abs(expected)

    def _better_than(self, best: _Choice, tried: set[bytes]) -> _Choice | None:
        for dropped, _ in self.subsets[:_RIVALS]:
            zeros = self._zeros(dropped)
            if zeros == self._zeros(best.dropped):
                return None
            if zeros not in tried:
                tried.add(zeros)
                choice = self._fit(dropped)
                if choice and self._score(choice) > self._score(best):
                    return choice
        return None

    def rival(self, chosen: list[int]) -> Flags | None:
        """The terms of another set that is nearly as good, if there is one."""
        for dropped, shortfall in self.subsets:
            if shortfall < _NEAR and self._zeros(dropped) != self._zeros(chosen):
                return np.asarray(self.candidates.space(dropped).directions.any(axis=1))
        return None

    def significance(self, dropped: Sequence[int]) -> Floats:
        result = self.belief.without(dropped).significance
        for _, freed in self.belief.without_all_but_each(dropped):
            result = np.where(np.isnan(result), freed.significance, result)
        return result

    def _score(self, choice: _Choice) -> float:
        return 2 * choice.optimum.point.log_likelihood + self.bars[choice.dropped].sum()

    def _zeros(self, dropped: Sequence[int]) -> bytes:
        """Constraints tie terms together, so two lists may drop the same ones."""
        return self.candidates.space(dropped).directions.any(axis=1).tobytes()

    def _fit(self, dropped: list[int]) -> _Choice | None:
        space = self.candidates.space(dropped)
        values = self.candidates.onto(self.belief.without(dropped).mean, dropped)
        values = np.where(np.isfinite(space.low) | np.isfinite(space.high), self.last, values)
        try:
            return _Choice(
                dropped, _maximise_from(self.optimiser, space, [values], _CLOSE, self.floor)
            )
        except EnkbsError:
            return None

    def _approximate(self, derivatives: Derivatives, choice: _Choice) -> None:
        """Form the belief. Parameters with a range are held: as a rule, they are spreads."""
        self.last = choice.optimum.point.values
        full = self.full
        bounded = np.isfinite(full.low) | np.isfinite(full.high)
        free = ~full.directions[bounded].any(axis=0)
        directions = full.directions[:, free]
        information = derivatives.information[np.ix_(free, free)]
        covariance = invert(information + 1e-9 * np.diag(information.diagonal()))[0]
        mean = derivatives.values + directions @ covariance @ derivatives.gradient[free]
        self.belief = Belief(
            mean, directions @ covariance @ directions.T, directions @ directions.T
        )
        self.subsets = best_subsets(self.belief, self.bars, choice.dropped)
