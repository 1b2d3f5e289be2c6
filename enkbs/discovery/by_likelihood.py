"""Discovery by likelihood: fit the whole library, drop what the records do not need, and refit."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.robust.plan import silent_variables
from enkbs.base.arrays import Flags, Floats
from enkbs.discovery.candidates import Candidates
from enkbs.discovery.selection import Belief, bars_for, best_subsets
from enkbs.errors import EnkbsError
from enkbs.fitting.annealing import STAGES, anneal, extra_noise, for_scouting
from enkbs.fitting.scoring import Climber, Point, Slope, Summit
from enkbs.fitting.search import Effort, Fit, Visit, make_climber, tolerance
from enkbs.fitting.space import Space, only_spreads
from enkbs.fitting.uncertainty import invert, uncertainty

_ROUGH = 1.0  # in the log-likelihood: enough to choose terms by
_CLOSE = 0.1
_SHARES = 0.0, 0.003, 0.01, 0.03, 0.1  # of extra noise, as in annealing
_EVIDENCE = 3.0  # in the log-likelihood, for more of it to be preferred
_MOST_ITERATIONS = 15  # for one set of terms
_NEAR = 4.0  # in θ²/var(θ), so odds of 1 to 7
_RIVALS = 3  # sets of terms that are fitted before the best so far is taken as final


class Found(NamedTuple):
    fit: Fit
    significance: Floats  # by parameter, θ²/var(θ); for a dropped term, were it put back
    bars: Floats  # by coefficient, the significance that it must reach
    rival: Flags | None  # by parameter, those of a model that is nearly as good


class _Choice(NamedTuple):
    dropped: list[int]
    summit: Summit


def search_terms(candidates: Candidates, effort: Effort) -> Found:
    history: list[Visit] = []
    climber = make_climber(candidates.problems, effort, history)
    whole = climber.likelihood
    full = candidates.space()
    free = int(full.directions[: candidates.count].any(axis=0).sum())
    variables = len(candidates.model.row_names)
    bars = bars_for(free, np.tile(candidates.library.degrees, candidates.shape[0]), variables)

    climber.likelihood = whole.on(for_scouting(candidates.problems))
    guess = candidates.values(candidates.first_coefficients)
    summit = _fit_everything(climber, candidates, guess)
    if climber.likelihood.problems is not whole.problems:
        climber.likelihood = whole
        summit = _climb_from(climber, full, [summit.point.values, guess], _ROUGH)

    search = _Search(climber, candidates, bars)
    choice = search.run(summit)
    space = candidates.space(choice.dropped)
    summit = climber.climb(space, choice.summit.point, tolerance(whole.problems))
    summit = summit._replace(converged=summit.converged and search.settled)
    found = uncertainty(space, summit.point.values, summit.slope)
    on_bound = [space.names[i] for i in space.leaders[summit.pinned]]
    fit = Fit(space, summit, found, on_bound, history, whole.settings)
    return Found(fit, search.significance(choice.dropped), bars, search.rival(choice.dropped))


def _fit_everything(climber: Climber, candidates: Candidates, guess: Floats) -> Summit:
    full = candidates.space()
    values = guess
    if (regressed := candidates.regression()) is not None:
        extra = extra_noise(climber.likelihood.problems, STAGES[0])
        with suppress(EnkbsError):  # a later stage may still run
            values = climber.highest(full, [candidates.values(regressed), guess], extra)[0].values
    spreads = only_spreads(candidates.problems[0], candidates.names[candidates.count :])
    values = anneal(climber, full, values, np.append(np.zeros(candidates.count, bool), spreads))
    return _climb_from(climber, full, [values, guess], _ROUGH)


def _climb_from(climber: Climber, space: Space, starts: list[Floats], within: float) -> Summit:
    """From the best start, with what extra noise the records ask for in variables that have none.

    Without any, the filter of a chaotic model loses track for good at the least error in a term.
    """
    problems = climber.likelihood.problems
    silent = silent_variables(problems[0].model)
    levels = [silent * extra_noise(problems, share) for share in (_SHARES if silent.any() else [0])]
    summit = None
    while levels:
        points = [_start(climber, space, starts, extra) for extra in levels]
        heights = [point.log_likelihood if point else -np.inf for point in points]
        level = int(np.argmax(np.array(heights) > max(heights) - _EVIDENCE))
        if summit and heights[level] < summit.point.log_likelihood - _EVIDENCE:
            break
        point = points[level] or climber.start(space, starts[0], levels[level])
        summit = climber.climb(space, point, within, _MOST_ITERATIONS)
        starts = [summit.point.values]
        levels = levels[:level]
    assert summit
    return summit


def _start(climber: Climber, space: Space, starts: list[Floats], extra: Floats) -> Point | None:
    try:
        return climber.highest(space, starts, extra)[0]
    except EnkbsError:
        return None


class _Search:
    """Each choice of terms is made on the slope at the last, and then checked by a fit."""

    def __init__(self, climber: Climber, candidates: Candidates, bars: Floats) -> None:
        self.climber = climber
        self.candidates = candidates
        self.bars = bars
        self.full = candidates.space()
        self.settled = False

    def run(self, summit: Summit) -> _Choice:
        best = _Choice([], summit)
        self._look(summit.slope, summit)
        tried = {self._zeros([])}
        while self.climber.budget > 0:
            better = self._better_than(best, tried)
            if better is None:
                self.settled = True
                break
            best = better
            slope = self.climber.survey(self.full, best.summit.point)
            self._look(slope, best.summit)
        return best

    def _better_than(self, best: _Choice, tried: set[bytes]) -> _Choice | None:
        for dropped, _ in best_subsets(self.belief, self.bars, best.dropped)[:_RIVALS]:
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
        for dropped, shortfall in best_subsets(self.belief, self.bars, chosen):
            if shortfall < _NEAR and self._zeros(dropped) != self._zeros(chosen):
                return np.asarray(self.candidates.space(dropped).directions.any(axis=1))
        return None

    def significance(self, dropped: Sequence[int]) -> Floats:
        result = self.belief.without(dropped).significance
        for term in dropped:
            others = [other for other in dropped if other != term]
            freed = self.belief.without(others).significance
            result = np.where(np.isnan(result), freed, result)
        return result

    def _score(self, choice: _Choice) -> float:
        return 2 * choice.summit.point.log_likelihood + self.bars[choice.dropped].sum()

    def _zeros(self, dropped: Sequence[int]) -> bytes:
        """Constraints tie terms together, so two lists may drop the same ones."""
        return self.candidates.space(dropped).directions.any(axis=1).tobytes()

    def _fit(self, dropped: list[int]) -> _Choice | None:
        space = self.candidates.space(dropped)
        values = self.candidates.onto(self.belief.without(dropped).mean, dropped)
        values = np.where(np.isfinite(space.low) | np.isfinite(space.high), self.last, values)
        try:
            return _Choice(dropped, _climb_from(self.climber, space, [values], _CLOSE))
        except EnkbsError:
            return None

    def _look(self, slope: Slope, summit: Summit) -> None:
        """Form the belief. Parameters with a range are held: as a rule, they are spreads."""
        self.last = summit.point.values
        full = self.full
        bounded = np.isfinite(full.low) | np.isfinite(full.high)
        free = ~full.directions[bounded].any(axis=0)
        directions = full.directions[:, free]
        information = slope.information[np.ix_(free, free)]
        covariance = invert(information + 1e-9 * np.diag(information.diagonal()))[0]
        mean = slope.values + directions @ covariance @ slope.gradient[free]
        self.belief = Belief(
            mean, directions @ covariance @ directions.T, directions @ directions.T
        )
