"""The forecast that chooses its steps. It crosses an interval again if the noise needed more."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.interface import Analysis
from enkbs.assimilation.forecast.drift import Drift
from enkbs.assimilation.forecast.error_norm import EXPLICIT, STIFF, ErrorNorm
from enkbs.assimilation.forecast.failures import MAX_STEPS, drift_failure, too_many_steps
from enkbs.assimilation.forecast.interface import Flow, Integrator, Schedule, Scheme
from enkbs.assimilation.forecast.intervals import Dynamics
from enkbs.assimilation.forecast.noise import Noise
from enkbs.assimilation.forecast.retracing import RecordedSteps, Retracing
from enkbs.assimilation.forecast.step_size import StepSizeControl
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.smoother.interface import Regression
from enkbs.base.arrays import Floats, Integers
from enkbs.errors import EnkbsError
from enkbs.kernels.interfaces import linked
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, copy_all
from enkbs.kernels.simd import padded

_FIRST_STEPS = 13  # a prime, so that they are unlikely to fall in with a period of the drift
_LOOSER = 10.0
_MANY = 200  # increments in an interval, below which no other method is worth trying


class Method(NamedTuple):
    """It says how the forecast integrates the model, and to what tolerances."""

    integrator: Callable[[int, int], Integrator]  # from the shape of the state
    scheme: Callable[[Ensemble, Drift, Noise, StepSizeControl, float], Scheme]
    implicit: bool
    substeps: int | None  # increments of noise in an interval, if they are prescribed
    tolerance: float  # the share of a variance that the increments may miss
    shortest: float = 0.0  # step between increments; it fails rather than take many shorter ones
    allowed: float = 0.0  # the share of a spread that a step of the drift may always miss
    finest: float = math.inf  # the most that it may always miss of a value
    careful: int = 12  # first intervals, over which a wide first guess may hide how sharp data are
    increments: Integers | None = None  # of noise, by time, if each interval has its own
    longest: float = math.inf  # step of the integrator
    enough: float = math.inf  # increments in an interval, whatever share of a variance they miss

    def loosen_tolerance(self, allowed: float) -> "Method":
        """Allow coarser steps, for an ensemble whose sampling error exceeds their error."""
        return self._replace(tolerance=_LOOSER * self.tolerance, allowed=allowed, careful=0)


@part
class Adaptive(NamedTuple):
    dynamics: Dynamics
    flow: StepSizeControl  # the one to which the dynamics are linked
    prescribed: Integers  # by time, the increments in an interval; negative where they are free
    worthwhile: Floats  # by time, the most increments before another method would cost less
    most_increments: int  # in an interval, beyond which the forecast fails
    enough: float  # as in a `Method`
    controller_state: Floats  # the step sizes and memories that one interval leaves to the next
    increments: Integers  # as in a `Schedule`
    firsts: Integers
    errors: Floats  # by time, the share of a variance that was missed
    start: Floats  # the members at the start of the interval
    start_deferred: Floats

    @inline
    def advance(
        self, watch: Watch, ensemble: Ensemble, analysis: Analysis, regression: Regression, k: int
    ) -> bool:
        dynamics, flow = self.dynamics, self.flow
        interval = dynamics.begin_interval(ensemble, regression, k)
        copy_all(self.start, ensemble.state)
        for i in range(ensemble.variables):
            self.start_deferred[i] = ensemble.deferred[i]
        self.firsts[k] = flow.taken[0]

        pieces = dynamics.drift.pieces.rows[k] - dynamics.drift.pieces.rows[k - 1]
        most = min(self.worthwhile[k], self.most_increments / pieces)
        # This interval may allow longer steps than the last.
        if interval > most * self.controller_state[0]:
            self.controller_state[0] = max(self.controller_state[0], interval / (_MANY - 1))
        steps = self._count(interval, k)
        while steps <= most:
            self.increments[k] = steps
            needed = self._cross(watch, ensemble, analysis, regression, k)
            if needed < 0 or steps == 0:
                return needed >= 0
            self.controller_state[0] = 0.9 * interval / (needed + 1e-6)
            steps = steps if needed <= steps else min(self._count(interval, k), 16 * steps)
            if steps == self.increments[k]:
                return True
            copy_all(ensemble.state, self.start)
            for i in range(ensemble.variables):
                ensemble.deferred[i] = self.start_deferred[i]
            flow.taken[0] = self.firsts[k]
            dynamics.noise.begin(ensemble, regression, dynamics.drift.forcing.time, k)
        self.increments[k] = steps
        flow.taken[0] = flow.limit
        return False

    @inline
    def _cross(
        self, watch: Watch, ensemble: Ensemble, analysis: Analysis, regression: Regression, k: int
    ) -> float:
        """Cross each piece of the interval. Return the most increments that one needs, or −1."""
        dynamics, steps = self.dynamics, self.increments[k]
        rows = dynamics.drift.pieces.rows
        most = self.errors[k] = 0.0
        for piece in range(rows[k - 1], rows[k]):
            span = dynamics.begin_piece(ensemble, piece)
            if not dynamics.scheme.cross(watch, ensemble, regression, span, steps):
                return -1.0
            if piece + 1 == rows[k]:
                dynamics.drift.forcing.impose(ensemble, k)
            if not ensemble.measure():
                return -1.0
            if steps > 0:
                needed, error = dynamics.scheme.review(ensemble, analysis, span, steps)
                most, self.errors[k] = max(most, needed), max(self.errors[k], error)
        return most

    @inline
    def _count(self, interval: float, k: int) -> int:
        """Return the increments to try: one or an even number, unless another is prescribed."""
        if self.prescribed[k] >= 0:
            return self.prescribed[k]
        wanted = min(interval / self.controller_state[0], self.enough)
        wanted = max(wanted, interval / self.dynamics.noise.deferral.horizon)
        wanted = min(wanted, self.most_increments + 1)
        return 1 if wanted <= 1 else 2 * math.ceil(wanted / 2)

    def schedule(self) -> Schedule | None:
        """Return the steps taken so far, if there was room to record them all."""
        sizes, taken = self.flow.sizes, self.flow.taken[0]
        if taken > sizes.size:
            return None
        return Schedule(
            self.increments, self.firsts, sizes[:taken].copy(), self.dynamics.drift.pieces
        )

    def retracing(self, schedule: Schedule, drift: bool) -> Retracing:
        """Return a forecast that repeats the steps of the noise and, if asked, of the `drift`."""
        own = self.flow
        recorded = RecordedSteps(own.integrator, schedule, own.taken, own.rate, own.new)
        flow = linked(recorded, Flow) if drift else self.dynamics.flow
        return Retracing(self.dynamics.along(flow), schedule.increments)

    def gave_up(self, k: int) -> bool:
        """Return whether it failed because the noise needed more increments than are worthwhile."""
        return bool(self.increments[k] > self.worthwhile[k])

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> EnkbsError:
        if self.flow.taken[0] >= self.flow.limit:
            return too_many_steps(problem, k)
        return drift_failure(problem.model, ensemble, float(self.flow.proposal[0]))


def adaptive(
    ensemble: Ensemble, drift: Drift, noise: Noise, method: Method, room: int, limit: int
) -> Adaptive:
    """It records up to `room` steps of the drift, and fails if it needs more than `limit`."""
    time = drift.forcing.time
    size = padded(ensemble.variables)
    # Saved results have this layout: the step between increments, that of the integrator, one
    # number that is not used, and then two rows by variable.
    interval = time[1] - time[0] if len(time) > 1 else 1.0
    controller_state = np.append([interval / _FIRST_STEPS] * 3, np.zeros(2 * size))
    memories, lasting_noise = controller_state[3:].reshape(2, size)
    rate, new, error, start = aligned(4, *ensemble.state.shape)
    # A fast variable keeps little of its noise, so a stiff scheme says how much.
    floors, variance = (STIFF, lasting_noise) if method.implicit else (EXPLICIT, ensemble.intensity)
    floors = floors._replace(
        of_value=min(floors.of_value, method.finest),
        of_spread=max(floors.of_spread, method.allowed),
    )
    integrator = method.integrator(*ensemble.state.shape)
    flow = StepSizeControl(
        integrator=linked(integrator, Integrator),
        order=integrator.order,
        norm=ErrorNorm(
            floors,
            method.careful,
            intensity=variance,
            memory=memories,
            tolerance=np.zeros(size),
            variance=np.zeros(size),
            strictness=np.ones(1),
            pooled_size=np.zeros(size),
        ),
        proposal=controller_state[1:2],
        longest=method.longest,
        sizes=np.empty(room),
        taken=np.zeros(1, np.int64),
        limit=limit,
        tried=np.zeros(2, np.int64),
        rate=rate,
        new=new,
        error=error,
        forced_error=np.zeros(size),
        peak=np.zeros(size),
    )
    each = (method.substeps or -1) if noise.noisy.size else 0
    linked_flow = linked(flow, Flow)
    scheme = method.scheme(ensemble, drift, noise, linked_flow, method.tolerance)
    return Adaptive(
        dynamics=Dynamics(drift, noise, linked_flow, linked(scheme, Scheme)),
        flow=flow,
        prescribed=np.full(len(time), each) if method.increments is None else method.increments,
        worthwhile=_worthwhile(time, method.shortest),
        most_increments=MAX_STEPS,
        enough=float(method.enough),
        controller_state=controller_state,
        increments=np.zeros(len(time), np.int64),
        firsts=np.zeros(len(time), np.int64),
        errors=np.zeros(len(time)),
        start=start,
        start_deferred=np.zeros(size),
    )


def _worthwhile(time: Floats, shortest: float) -> Floats:
    """Return, by time, the most increments before another method would cost less. One short
    interval is no reason to run the whole record by another method."""
    intervals = np.diff(time, prepend=time[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax(np.maximum(intervals, intervals.mean()) / shortest, _MANY)
