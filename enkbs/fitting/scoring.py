"""Maximise the likelihood, times any priors, by Fisher scoring with Levenberg's damping.

A prior counts as one further Gaussian observation, of its parameter.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.likelihood import Likelihood, Run
from enkbs.base.arrays import Flags, Floats
from enkbs.errors import EnkbsError, InputError
from enkbs.fitting.information import Information, information_at
from enkbs.fitting.space import Space
from enkbs.kernels.interrupts import thread_map

UNLIMITED = 10**9  # iterations
_MIN_DAMPING = 1e-9
_SMALL_GAIN = 1.0  # below it, a trial repeats the filter's steps, whose change would hide the gain
_MAX_TRIALS = 14
_MIN_ERROR, _MAX_ERROR = 0.15, 0.25  # of the quadratic model, as shares of a step's gain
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

    def auxiliary(self) -> "FisherScoring":
        """Make an optimiser of the same likelihood, whose iterations are not counted."""
        return FisherScoring(self.likelihood, UNLIMITED, self.threads, lambda point: None)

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
        given = space.named(values)
        try:
            with np.errstate(all="ignore"):
                run = self.likelihood.run(given, near.extra, near.run, follow)
        except EnkbsError:
            return None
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
        information = information_at(point.run)
        misfit = information.misfit
        leaders = space.leaders
        jacobian = np.empty((len(leaders), len(misfit)))

        def fill_row(j: int) -> None:
            jacobian[j] = self._derivative(space, point, j, leaders[j], information)

        with thread_map(self.threads) as each:
            list(each(fill_row, range(len(leaders))))
        gradient, fisher = jacobian @ misfit, jacobian @ jacobian.T
        for (i, prior), deviation in zip(space.priors.items(), point.deviations, strict=True):
            slope = space.directions[i] / prior.std / (point.values[i] if prior.log else 1.0)
            gradient -= deviation * slope
            fisher += np.outer(slope, slope)
        return Derivatives(point.values, gradient, fisher)

    def _derivative(
        self, space: Space, point: Point, j: int, leader: int, information: Information
    ) -> Floats:
        """Return the row of J along direction j, by a finite difference whose size adapts."""
        name = space.names[leader]
        value = point.values[leader]
        bounded = math.isfinite(space.low[leader]) or math.isfinite(space.high[leader])
        delta = self._deltas.get(name) or 1e-5 * (abs(value) or 1.0)
        derivative = None
        for sign in (1, -1, 1, -1):
            sign = (
                sign if space.low[leader] <= value + sign * delta <= space.high[leader] else -sign
            )
            shift = (value + sign * delta) - value
            other = self.attempt(space, point.values + shift * space.directions[:, j], point, True)
            found = _difference(information, other.run, shift) if other else None
            if found is None:
                delta /= 30
                continue
            derivative = found
            effect = np.linalg.norm(derivative) * abs(shift)
            wanted = delta * min(self.likelihood.nudge / (effect + 1e-300), 1e4)
            if value and (bounded or effect < 1e-12):
                wanted = min(wanted, 1e-2 * abs(value))
            wanted = max(wanted, 1e-12 * abs(value))
            good = 1e-2 < wanted / delta < 1e2
            delta = wanted
            if good:
                break
        if derivative is None:
            raise InputError(
                f"The filter fails as soon as {name} moves from {value:g}. Give it a `min` or a "
                "`max` that keeps the model defined."
            )
        self._deltas[name] = delta if derivative.any() else 0.0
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


def _difference(information: Information, other: Run, shift: float) -> Floats | None:
    """Return the difference quotient, or None if the information would overflow."""
    with np.errstate(all="ignore"):
        quotient = information.change(other) / shift
        return quotient if np.isfinite(quotient @ quotient) else None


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
