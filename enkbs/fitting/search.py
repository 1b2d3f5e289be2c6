"""The search for the maximum of a likelihood, which fits and discovery share.

It anneals on a subsample of the records, returns to the whole records, and adapts the localization
radius to the parameters that it has found. A localized likelihood is approximate, so the search
ends under a finer filter, and the shift of the estimates between the two widens their errors.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.choice import choose_likelihood
from enkbs.assimilation.likelihood import Wanted
from enkbs.assimilation.problem.checks import check_record
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats
from enkbs.base.settings import Settings
from enkbs.errors import EnkbsError, InputError
from enkbs.fitting.annealing import STAGES, anneal, extra_noise, subsampled
from enkbs.fitting.error_bars import Ends
from enkbs.fitting.scoring import UNLIMITED, FisherScoring, Optimum, Point
from enkbs.fitting.space import Space
from enkbs.fitting.uncertainty import Uncertainty
from enkbs.models.model import Model
from enkbs.models.runs import split_name
from enkbs.noise.streams import Stream

_USUAL_ITERATIONS = 25
_FAR = 4  # standard deviations of the default initial distribution
_EVIDENCE = 3.0  # the gain in the log-likelihood for which more extra noise is preferred
_RADIUS_ROUNDS, _RADIUS_ITERATIONS = 12, 4  # the iterations are those of one round
_REFIT_TOLERANCE, _REFIT_ITERATIONS = 0.2, 6


class Effort(NamedTuple):
    """The options with which a search is run."""

    wanted: Wanted
    stream: Stream
    iterations: int
    threads: int
    progress: Callable[[float], None] | None


class Iterate(NamedTuple):
    values: Floats
    log_likelihood: float
    annealing: bool  # whether the filter had extra process noise


class Fit(NamedTuple):
    space: Space
    optimum: Optimum
    uncertainty: Uncertainty
    on_bound: list[str]
    history: list[Iterate]
    settings: Settings
    ends: Ends | None = None
    doubt: str = ""  # why the fit cannot be trusted


class Start(NamedTuple):
    guess: Floats
    # Annealing may start from the first of these. The others compete with its result.
    regressions: Sequence[Floats] = ()


class Strategy(NamedTuple):
    """The settings in which the search of a fit differs from that of discovery."""

    tolerance: float  # in the log-likelihood, for a rough optimum
    iterations: int = UNLIMITED  # for one climb
    noise_shares: Sequence[float] = (0.0,)  # that a deterministic variable may keep to the end


class Search:
    def __init__(
        self, problems: Sequence[Problem], space: Space, effort: Effort, strategy: Strategy
    ) -> None:
        self.space = space
        self.strategy = strategy
        self.history: list[Iterate] = []
        self.optimiser = make_optimiser(problems, effort, self.history)
        self._whole = self.optimiser.likelihood
        # A fit is then within 0.5% of a standard error of the optimum, or 15% on a long record.
        rows = sum(len(problem.time) for problem in problems)
        self.final_tolerance = float(np.clip(1e-7 * rows, 1e-5, 1e-2))

    def approach(self, starts: Sequence[Start], spreads: Flags) -> tuple[Point, Optimum | None]:
        """Return a point near the best optimum, under the likelihood of the whole records.

        The rough optimum comes with it, unless that was found on a subsample or with another
        radius. Only the first of the `starts` has to run. Annealing holds the `spreads` fixed.
        """
        optimiser, whole = self.optimiser, self._whole
        subsample = subsampled(whole.problems)
        optimiser.likelihood = whole.on(subsample)
        best = self._anneal_and_climb(starts[0], spreads)
        for start in starts[1:]:
            best = self._better_optimum(best, start, spreads)
        optimiser.likelihood = whole
        candidates = [best.point.values, starts[0].guess]
        _, point = self._best_start(self.space, candidates, self._noise_levels(0.0))
        point = self._adapt_radius(point)
        unchanged = subsample is whole.problems and optimiser.likelihood is whole
        return point, best if unchanged else None

    def refine(self) -> FisherScoring | None:
        """Switch to the finer filter, if there is one, and return an optimiser for the old one."""
        old = self.optimiser.auxiliary()
        self.optimiser.likelihood = old.likelihood.refined()
        return None if self.optimiser.likelihood is old.likelihood else old

    def climb(
        self,
        space: Space,
        starts: Sequence[Floats],
        tolerance: float,
        floor: Floats | float = 0.0,
        iterations: int = UNLIMITED,
    ) -> Optimum:
        """Maximise from the best start, with as little extra process noise as the records allow.

        Without any, the filter of a deterministic, chaotic model loses track for good at the least
        error in a term. Every variable gets at least its `floor`.
        """
        levels = self._noise_levels(floor)
        level, point = self._best_start(space, starts, levels)
        iterations = min(iterations, self.strategy.iterations)
        while True:
            optimum = self.optimiser.maximise(space, point, tolerance, iterations)
            if level == 0:
                return optimum
            try:
                level, point = self._best_start(space, [optimum.point.values], levels[:level])
            except EnkbsError:
                return optimum
            if point.log_posterior < optimum.point.log_posterior - _EVIDENCE:
                return optimum

    def _anneal_and_climb(self, start: Start, spreads: Flags) -> Optimum:
        optimiser, values = self.optimiser, start.guess
        if start.regressions:
            extra = extra_noise(optimiser.likelihood.problems, STAGES[0])
            with suppress(EnkbsError):  # a later stage may still run
                values = optimiser.likeliest(
                    self.space, [start.regressions[0], values], extra
                ).values
        values = anneal(optimiser, self.space, values, spreads)
        # On a precise record, the extra noise of annealing can spoil what a regression found.
        rivals = [values, *start.regressions[1:], start.guess]
        return self.climb(
            self.space, rivals, self.strategy.tolerance, iterations=optimiser.budget - 1
        )

    def _better_optimum(self, best: Optimum, start: Start, spreads: Flags) -> Optimum:
        """The iterations from another start count only if they reach a better optimum."""
        budget, length = self.optimiser.budget, len(self.history)
        with suppress(EnkbsError):
            optimum = self._anneal_and_climb(start, spreads)
            if optimum.point.log_posterior > best.point.log_posterior + self.strategy.tolerance:
                return optimum
        self.optimiser.budget = budget
        del self.history[length:]
        return best

    def _noise_levels(self, floor: Floats | float) -> list[Floats]:
        problems, shares = self.optimiser.likelihood.problems, self.strategy.noise_shares
        deterministic = ~problems[0].model.noisy
        if not (deterministic.any() and any(shares)):
            return [np.zeros(len(deterministic)) + floor]
        return [np.maximum(deterministic * extra_noise(problems, one), floor) for one in shares]

    def _best_start(
        self, space: Space, starts: Sequence[Floats], levels: Sequence[Floats]
    ) -> tuple[int, Point]:
        """Return the lowest level of noise that is nearly the likeliest, and its best start."""
        points, errors = {}, []
        for level, extra in enumerate(levels):
            try:
                points[level] = self.optimiser.likeliest(space, starts, extra)
            except EnkbsError as error:
                errors.append(error)
        if not points:
            raise errors[0]
        best = max(point.log_posterior for point in points.values())
        level = min(i for i, point in points.items() if not point.log_posterior < best - _EVIDENCE)
        return level, points[level]

    def _adapt_radius(self, point: Point) -> Point:
        """The radius was chosen for the guess, so choose it again and refit until it settles."""
        optimiser, space = self.optimiser, self.space
        for _ in range(_RADIUS_ROUNDS):
            old = optimiser.likelihood
            optimiser.likelihood = old.suited_to(space.named(point.values))
            if optimiser.likelihood is not old and optimiser.budget > 1:
                with suppress(EnkbsError):
                    start = optimiser.start(space, point.values, point.extra)
                    iterations = min(_RADIUS_ITERATIONS, optimiser.budget - 1)
                    point = optimiser.maximise(
                        space, start, self.strategy.tolerance, iterations
                    ).point
                    continue
            optimiser.likelihood = old
            break
        return point


def refit_and_widen(
    optimiser: FisherScoring, space: Space, point: Point, uncertainty: Uncertainty
) -> tuple[Optimum, Uncertainty]:
    """Refit under the other of two localized filters, and add the shift to the covariance.

    The shift says how far the estimates may still be from those of the exact likelihood.
    """
    start = optimiser.start(space, point.values, point.extra)
    optimum = optimiser.maximise(space, start, _REFIT_TOLERANCE, _REFIT_ITERATIONS)
    shift = optimum.point.values - point.values
    return optimum, uncertainty._replace(covariance=uncertainty.covariance + np.outer(shift, shift))


def make_optimiser(
    problems: Sequence[Problem], effort: Effort, history: list[Iterate]
) -> FisherScoring:
    for problem in problems:
        check_record(problem)
    likelihood = choose_likelihood(problems, effort.wanted, effort.stream)

    def callback(point: Point) -> None:
        history.append(Iterate(point.values, point.run.log_likelihood, bool(point.extra.any())))
        if effort.progress:  # the number of iterations is not known, so the end is only neared
            effort.progress(1 - 0.1 ** (len(history) / _USUAL_ITERATIONS))

    return FisherScoring(likelihood, effort.iterations, effort.threads, callback)


def twin_optimiser(problems: Sequence[Problem], effort: Effort) -> FisherScoring:
    """Make one that reports no progress, and draws the same random numbers for any model."""
    return make_optimiser(problems, effort._replace(stream=effort.stream.twin(), progress=None), [])


def started_at_the_record(problems: Sequence[Problem]) -> tuple[Model, list[str]]:
    """Widen the default start of each variable that is observed far from it, and name those."""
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


def require_enough_values(problems: Sequence[Problem], unknowns: int) -> None:
    values = sum(int(np.isfinite(one.readings(one.roles.effects)).sum()) for one in problems)
    model = problems[0].model
    if unknowns > values + sum(
        split_name(name)[0] in model.priors for name in model.unknown_values
    ):
        raise InputError(
            f"There are {unknowns} unknowns but only {values} value(s), which cannot decide them "
            "all. Give some of them a number or a prior, or measure more."
        )
