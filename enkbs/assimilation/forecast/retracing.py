"""The forecast that takes the steps of an earlier run, skipping error control.

With the same parameters it gives the same members. With others, it is smooth in them.
"""

from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.interface import Analysis
from enkbs.assimilation.forecast.drift import Drift
from enkbs.assimilation.forecast.failures import drift_failure
from enkbs.assimilation.forecast.interface import Integrator, Schedule
from enkbs.assimilation.forecast.intervals import Dynamics
from enkbs.assimilation.forecast.step_size import accept
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.smoother.interface import Regression
from enkbs.base.arrays import Floats, Integers
from enkbs.errors import EnkbsError
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part


@part
class RecordedSteps(NamedTuple):
    integrator: Integrator
    schedule: Schedule
    taken: Integers  # one number
    rate: Floats
    new: Floats

    @inline
    def begin(self, ensemble: Ensemble, drift: Drift, k: int) -> None:
        self.taken[0] = self.schedule.firsts[k]

    @inline
    def advance(self, watch: Watch, drift: Drift, ensemble: Ensemble, span: float) -> bool:
        while not watch.interrupted(self.new.size):
            size = self.schedule.sizes[self.taken[0]]
            self.taken[0] += 1
            self.integrator.step(drift, ensemble, size, self.rate, self.new)
            accept(ensemble, size, self.new)
            span -= size
            if span <= 0:
                return True
            drift.now(ensemble, ensemble.state, self.rate)
        return False


@part
class Retracing(NamedTuple):
    dynamics: Dynamics
    increments: Integers

    @inline
    def advance(
        self, watch: Watch, ensemble: Ensemble, analysis: Analysis, regression: Regression, k: int
    ) -> bool:
        dynamics = self.dynamics
        dynamics.begin_interval(ensemble, regression, k)
        rows = dynamics.drift.pieces.rows
        for piece in range(rows[k - 1], rows[k]):
            if piece > rows[k - 1]:
                ensemble.measure()  # as the first run did, since implicit steps read the spreads
            span = dynamics.begin_piece(ensemble, piece)
            if not dynamics.scheme.cross(watch, ensemble, regression, span, self.increments[k]):
                return False
        dynamics.drift.forcing.impose(ensemble, k)
        return ensemble.measure()

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> EnkbsError:
        return drift_failure(problem.model, ensemble, 0.0)
