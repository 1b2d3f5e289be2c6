"""Maximise the likelihood, times any priors, by Fisher scoring with Levenberg's damping.

A prior counts as one further Gaussian observation, of its parameter.
"""

import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from enkbs.assimilation.likelihood import Likelihood, Run
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.errors import EnkbsError, InputError
from enkbs.fitting.information import Information, information_at
from enkbs.fitting.space import Space
from enkbs.kernels.interrupts import thread_map
from enkbs.models.runs import split_name

UNLIMITED = 10**9  # iterations
_MIN_DAMPING = 1e-9
_SMALL_GAIN = 1.0  # below it, a trial repeats the filter's steps, whose change would hide the gain
_MAX_TRIALS = 14
_MIN_ERROR, _MAX_ERROR = 0.15, 0.25  # of the quadratic model, as shares of a step's gain
_SETUP_SECONDS = 0.002  # about twice the time for which a run holds the interpreter
_ROUGHNESS = 0.05  # a gain this small that no step can find is the filter's own roughness


class Point(NamedTuple):
    values: Floats  # by parameter
    extra: Floats  # process noise, by variable
    run: Run
    deviations: Floats  # of the parameters that have a prior

    @property
    def log_posterior(self) -> float:
        """This is what is maximised. Without priors it is the log-likelihood."""
        return self.run.log_likelihood - float(self.deviations @ self.deviations) / 2


class Derivatives(NamedTuple):
    """The gradient and the Fisher information are along the directions of a space."""

    values: Floats  # the parameters at which they were taken
    gradient: Floats
    information: Floats


class Optimum(NamedTuple):
    point: Point
    derivatives: Derivatives  # at that point, or one small step before it
    converged: bool
    on_bound: Flags  # it flags the directions in which a bound is active


class FisherScoring:
    """It runs at most `budget` iterations in all, and calls back with the point of each."""

    def __init__(
        self, likelihood: Likelihood, budget: int, threads: int, callback: Callable[[Point], None]
    ) -> None:
        self.likelihood = likelihood
        self.budget = budget
        self.threads = threads
        self.callback = callback
        self._deltas: dict[str, float] = {}
        self._run_seconds = math.inf  # of the last run near a known point

    def auxiliary(self) -> "FisherScoring":
        """Make an optimiser of the same likelihood, whose iterations are not counted."""
        return FisherScoring(self.likelihood, UNLIMITED, self.threads, lambda point: None)

    @property
    def useful_threads(self) -> int:
        """Only one thread at a time can set a run up, so short runs leave further threads idle."""
        return int(np.clip(self._run_seconds / _SETUP_SECONDS, 1, self.threads))

    def start(self, space: Space, values: Floats, extra: Floats) -> Point:
        """Run the filter at these values, or raise an `EnkbsError`."""
        given = space.named(values)
        return Point(values, extra, self.likelihood.run(given, extra), space.deviations(values))

    def likeliest(self, space: Space, starts: Sequence[Floats], extra: Floats) -> Point:
        """Return the likeliest start, or raise if the filter runs at none."""
        points = []
        for values in starts:
            try:
                points.append(self.start(space, values, extra))
            except EnkbsError:
                if values is starts[-1] and not points:
                    raise
        return max(points, key=lambda point: point.log_posterior)

    def attempt(self, space: Space, values: Floats, near: Point, follow: bool) -> Point | None:
        """Run the filter at values near a known point, or return None if it fails there."""
        given, began = space.named(values), perf_counter()
        try:
            with np.errstate(all="ignore"):
                run = self.likelihood.run(given, near.extra, near.run, follow)
        except EnkbsError:
            return None
        self._run_seconds = perf_counter() - began
        deviations = space.deviations(values)
        return Point(values, near.extra, run, deviations) if np.isfinite(deviations).all() else None

    def maximise(
        self, space: Space, point: Point, tolerance: float, most: int = UNLIMITED
    ) -> Optimum:
        """Iterate until less than `tolerance` is left to gain, or `most` times."""
        damping = 1e-3
        while True:
            derivatives = self.differentiate(space, point)
            step, gain, on_bound = _best_step(space, point, derivatives, _MIN_DAMPING)
            higher = None
            if gain >= tolerance:
                higher, damping = self._step_up(space, point, derivatives, damping)
                if higher and (left := _remaining_gain(point, higher, gain)) < tolerance:
                    point, higher, gain = higher, None, left
            elif space.directions.size:
                last = self.attempt(space, _moved(space, point, step), point, gain < _SMALL_GAIN)
                point = last if last and last.log_posterior > point.log_posterior else point
            self.budget -= 1
            most -= 1
            self.callback(higher or point)
            if higher is None or min(most, self.budget) <= 0:
                converged = gain < (tolerance if higher else max(tolerance, _ROUGHNESS))
                return Optimum(higher or point, derivatives, converged, on_bound)
            point = higher

    def evaluate(self, space: Space, point: Point) -> Derivatives:
        """Compute the gradient and the information without taking a step."""
        self.budget -= 1
        self.callback(point)
        return self.differentiate(space, point)

    def differentiate(self, space: Space, point: Point) -> Derivatives:
        """A parameter is moved in all its runs at once, since each run sees only its own value."""
        information = information_at(point.run)
        misfit, families, leaders = information.misfit, space.families(), space.leaders
        owners = [self._owners([space.names[i] for i in leaders[f]], information) for f in families]
        rows = np.empty((len(families), len(misfit)))

        def fill_row(k: int) -> None:
            family = families[k]
            rows[k] = self._derivative(
                space, point, family, leaders[family], owners[k], information
            )

        with thread_map(self.useful_threads) as each:
            list(each(fill_row, range(len(families))))
        if len(families) == len(leaders):
            gradient, fisher = rows @ misfit, rows @ rows.T
        else:
            jacobian = _sparse_jacobian(rows, families, owners)
            gradient, fisher = jacobian @ misfit, (jacobian @ jacobian.T).toarray()
        if priors := space.priors:
            scales = [one.std * (point.values[i] if one.log else 1.0) for i, one in priors.items()]
            slopes = space.directions[list(priors)] / np.array(scales)[:, None]
            gradient, fisher = gradient - point.deviations @ slopes, fisher + slopes.T @ slopes
        return Derivatives(point.values, gradient, fisher)

    def _owners(self, names: list[str], information: Information) -> Integers:
        """Return which of a family's parameters each entry of J depends on, or 0 for any.

        An entry that depends on none of them does not change, so it may be given to any.
        """
        if len(names) == 1:
            return np.zeros(1, int)
        numbers = {split_name(name)[1]: k for k, name in enumerate(names)}
        problems = self.likelihood.problems
        cells = [one.reading_layout.size * len(one.roles.effects) for one in problems]
        owners = np.repeat([numbers.get(one.run, 0) for one in problems], cells)
        return np.tile(owners[information.used], 2)

    def _derivative(
        self,
        space: Space,
        point: Point,
        family: list[int],
        leaders: Integers,
        owners: Integers,
        information: Information,
    ) -> Floats:
        """Return the sum of a family's rows of J, by finite differences whose sizes adapt."""
        names, values = [space.names[i] for i in leaders], point.values[leaders]
        low, high, sizes = space.low[leaders], space.high[leaders], np.abs(values)
        bounded = np.isfinite(low) | np.isfinite(high)
        deltas = np.array([self._deltas.get(name, 0.0) for name in names])
        deltas = np.where(deltas > 0, deltas, 1e-5 * np.where(sizes > 0, sizes, 1.0))
        derivative = None
        for sign in (1, -1, 1, -1):
            inside = (low <= values + sign * deltas) & (values + sign * deltas <= high)
            shifts = (values + np.where(inside, sign, -sign) * deltas) - values
            moved = point.values + space.directions[:, family] @ shifts
            other = self.attempt(space, moved, point, True)
            found = _difference(information, other.run, shifts[owners]) if other else None
            if found is None:
                deltas /= 30
                continue
            derivative = found
            squares = np.bincount(owners, found**2, len(names)) if names[1:] else _squares(found)
            effects = np.sqrt(squares) * np.abs(shifts)
            wanted = deltas * np.minimum(self.likelihood.nudge / (effects + 1e-300), 1e4)
            limited = (sizes > 0) & (bounded | (effects < 1e-12))
            wanted = np.where(limited, np.minimum(wanted, 1e-2 * sizes), wanted).clip(1e-12 * sizes)
            good = (wanted / deltas > 1e-2) & (wanted / deltas < 1e2)
            deltas = wanted
            if good.all():
                break
        if derivative is None:
            raise InputError(
                f"The filter fails as soon as {names[0]} moves from {values[0]:g}. Give it a `min` "
                "or a `max` that keeps the model defined."
            )
        self._deltas.update(zip(names, (deltas * (effects > 0)).tolist(), strict=True))
        return derivative

    def _step_up(
        self, space: Space, point: Point, derivatives: Derivatives, damping: float
    ) -> tuple[Point | None, float]:
        """Raise the damping until a step gains. Return its point, if any, and the next damping."""
        for _ in range(_MAX_TRIALS):
            step, expected, _ = _best_step(space, point, derivatives, damping)
            trial = self.attempt(space, _moved(space, point, step), point, expected < _SMALL_GAIN)
            gained = trial.log_posterior - point.log_posterior if trial else -math.inf
            if trial and gained > 0:
                slope = float(derivatives.gradient @ step)
                best = self._line_search(space, point, trial, step, slope)
                return best, max(damping / 10, _MIN_DAMPING) if gained > expected / 4 else damping
            damping = max(5 * damping, 1e-5)
        return None, damping

    def _line_search(
        self, space: Space, point: Point, trial: Point, step: Floats, rise: float
    ) -> Point:
        """Return the top of the parabola through both points, if that is better.

        This line search costs one run. Without it, fits of counts and of outliers take a third more
        runs in all, and some fail to converge.
        """
        gained = trial.log_posterior - point.log_posterior
        factor = rise / (2 * (rise - gained)) if gained < 5 / 6 * rise else 3.0
        if 0.75 < factor < 1.3:
            return trial
        low, high = _step_limits(space, point)
        values = _moved(space, point, (factor * step).clip(low, high))
        other = self.attempt(space, values, point, gained < _SMALL_GAIN)
        return other if other and other.log_posterior > trial.log_posterior else trial


def _remaining_gain(before: Point, after: Point, expected: float) -> float:
    """Estimate the gain that is left after a step, from the quadratic model's error on that step.

    If the model missed the step's gain by some share, about that share of the step is left. Knowing
    this saves the derivatives at the last point, which would only confirm it.
    """
    missed = (after.log_posterior - before.log_posterior) / expected - 1
    return expected * max(abs(missed), _MIN_ERROR) ** 2 if abs(missed) < _MAX_ERROR else math.inf


def _sparse_jacobian(rows: Floats, families: list[list[int]], owners: list[Integers]) -> Any:
    """Return J with a row for each direction, from the sum of each family's rows."""
    from scipy.sparse import csr_array

    count = rows.shape[1]
    pairs = zip(families, owners, strict=True)
    directions = [np.broadcast_to(np.array(family)[own], count) for family, own in pairs]
    places = np.ravel(directions), np.tile(np.arange(count), len(rows))
    return csr_array((rows.ravel(), places), (sum(map(len, families)), count))


def _difference(information: Information, other: Run, shift: Floats) -> Floats | None:
    """Return the difference quotient, or None if the information would overflow."""
    with np.errstate(all="ignore"):
        quotient = information.change(other) / shift
        return quotient if np.isfinite(_squares(quotient)) else None


def _squares(values: Floats) -> float:
    """A dot product would wake the threads of BLAS, which then spin on the cores that ours need."""
    return float(np.square(values).sum())


def _moved(space: Space, point: Point, step: Floats) -> Floats:
    return (point.values + space.directions @ step).clip(space.low, space.high)


def _step_limits(space: Space, point: Point) -> tuple[Floats, Floats]:
    """Return how far one step may go down and up along each direction."""
    down, up = space.reach(point.values)
    return down[space.leaders], up[space.leaders]


def _best_step(
    space: Space, point: Point, derivatives: Derivatives, damping: float
) -> tuple[Floats, float, Flags]:
    """Return the damped step within its limits, its expected gain, and the active bounds."""
    scale = np.sqrt(derivatives.information.diagonal())
    scale = np.where(scale > 0, scale, 1.0)
    hessian = derivatives.information / np.outer(scale, scale)
    gradient = derivatives.gradient / scale
    damped = hessian + damping * np.eye(len(scale))
    low, high = (end * scale for end in _step_limits(space, point))
    step = np.linalg.solve(damped, gradient)
    if ((step < low) | (step > high)).any():
        from scipy.optimize import lsq_linear

        root = np.linalg.cholesky(damped)
        step = lsq_linear(root.T, np.linalg.solve(root, gradient), (low, high), "bvls").x
    values = point.values[space.leaders]
    towards_low = (step <= 0.999 * low) & (values - space.low[space.leaders] <= -2 * low / scale)
    towards_high = (step >= 0.999 * high) & (space.high[space.leaders] - values <= 2 * high / scale)
    gain = float(gradient @ step - step @ hessian @ step / 2)
    return step / scale, gain, towards_low | towards_high
