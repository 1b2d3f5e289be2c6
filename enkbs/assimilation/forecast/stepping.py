"""The forecast for a map or a step function: take a step, add the noise, take a step, …"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.algebra.whitening import Basis, blank_basis
from enkbs.assimilation.analysis.interface import Analysis
from enkbs.assimilation.forecast.drift import Drift
from enkbs.assimilation.forecast.interface import Schedule
from enkbs.assimilation.forecast.noise import Noise
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.smoother.interface import Regression
from enkbs.base.arrays import Floats, Integers
from enkbs.errors import DivergenceError, EnkbsError
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import copy, dot, fill, repad
from enkbs.models.fields import evaluate
from enkbs.models.steps import Step

_NONLINEAR = 1e-10  # of a variance: more than a linear step leaves unexplained


@part
class Stepping(NamedTuple):
    drift: Drift  # its call is the step's
    noise: Noise
    dt: float
    numbers: Integers  # by edge of the pieces, the steps since the origin
    given: Floats  # (row, member); a Python function is spared the padding
    returned: Floats
    pairs: Basis  # the members before a step, and after it
    controller_state: Floats  # as for `Adaptive`, but empty
    errors: Floats

    @inline
    def advance(
        self, watch: Watch, ensemble: Ensemble, analysis: Analysis, regression: Regression, k: int
    ) -> bool:
        drift, noise, forcing = self.drift, self.noise, self.drift.forcing
        drift.begin(ensemble, k)
        noise.begin(ensemble, regression, forcing.time, k)
        for piece in range(drift.pieces.rows[k - 1], drift.pieces.rows[k]):
            span = drift.enter(ensemble, piece)
            ensemble.window[0], ensemble.window[1] = -math.inf, math.inf
            first, stop = self.numbers[piece], self.numbers[piece + 1]
            for number in range(first, stop):
                ensemble.time[0] = forcing.origin + number * self.dt
                if watch.interrupted(self.given.size) or not self._step(watch, ensemble):
                    return False
                elapsed = span * (number + 1 - first) / (stop - first)
                for g in range(forcing.rows.size):
                    value = drift.first_values[piece, g] + elapsed * drift.slopes[piece, g]
                    fill(ensemble.state, forcing.rows[g], value)
                ensemble.time[0] += self.dt
                noise.amplitudes.refresh(ensemble, 0.0)
                # A step may forget part of the state, so even the first increment is decorrelated.
                noise.add(watch, ensemble, regression, 1.0, False)
                ensemble.confine(ensemble.state)
        forcing.impose(ensemble, k)
        return ensemble.measure()

    @inline
    def _step(self, watch: Watch, ensemble: Ensemble) -> bool:
        state, size = ensemble.state, ensemble.variables
        examined = size if ensemble.nonlinear[0] == 0 else 0
        for i in range(len(state)):
            for member in range(self.given.shape[1]):
                self.given[i, member] = state[i, member]
        for i in range(examined):
            copy(self.pairs.rows, i, state, i)
        evaluate(self.drift.call, ensemble.time[0], self.given, self.returned)
        for i in range(size):
            for member in range(ensemble.members):
                if not math.isfinite(self.returned[i, member]):
                    return False
                state[i, member] = self.returned[i, member]
            repad(state, i, ensemble.members)
        ensemble.confine(state)
        if examined:
            ensemble.nonlinear[0] = self._is_nonlinear(watch, ensemble)
        return True

    @inline
    def _is_nonlinear(self, watch: Watch, ensemble: Ensemble) -> bool:
        """Return whether a regression on the members before the step leaves any residual."""
        pairs, size = self.pairs, ensemble.variables
        for i in range(size):
            copy(pairs.rows, size + i, ensemble.state, i)
        pairs.centre(2 * size)
        found = pairs.whiten(watch, size, 2 * size) == ensemble.members - 1  # too few to tell
        for i in range(size, 2 * size):
            allowed = _NONLINEAR * pairs.variances[i] + (1e-12 * pairs.means[i]) ** 2
            found |= dot(pairs.rows, i, pairs.rows, i) > allowed * ensemble.members
        return found

    def schedule(self) -> Schedule:
        """There is nothing to choose."""
        return Schedule(
            self.numbers[:0], self.numbers[:0], self.controller_state, self.drift.pieces
        )

    def retracing(self, schedule: Schedule, drift: bool) -> "Stepping":
        return self

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> EnkbsError:
        time, model = float(ensemble.time[0]), problem.model
        if (failed := np.argwhere(~np.isfinite(self.returned))).size:
            i, member = failed[0]
            remedy = (
                f"The step gave {self.returned[i, member]} for member {member}, from "
                f"{self.given[i, member]:.3g}. Give `bounds` that keep the step defined."
            )
            return DivergenceError("filter", time, model.row_name(i), remedy)
        name = model.row_name(np.argmin(np.isfinite(ensemble.variance[: model.size])))
        return DivergenceError("filter", time, name, "The members grew without limit.")


def stepping(ensemble: Ensemble, drift: Drift, noise: Noise, step: Step, padded: bool) -> Stepping:
    width = ensemble.state.shape[1] if padded else ensemble.members
    examined = 0 if ensemble.nonlinear[0] else ensemble.variables
    return Stepping(
        drift=drift,
        noise=noise,
        dt=step.dt,
        numbers=step.numbers(drift.pieces.edges, drift.forcing.origin),
        given=np.zeros((len(ensemble.state), width)),
        returned=np.zeros((ensemble.variables, width)),
        pairs=blank_basis(ensemble, 2 * examined, examined),
        controller_state=np.zeros(0),
        errors=np.zeros(1),
    )
