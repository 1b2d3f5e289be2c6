"""Whether an explicit run should give way to an implicit one.

It does so if at its pace it would cost more than the whole implicit run, and it is held back by a
mode that dies away much faster than anything else moves.
"""

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.adaptive import Adaptive
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.models.rates import eigenvalues

_USUAL_STEPS = 20  # of an implicit run, in an interval
_NOISE_COST = 300  # of its noise in an interval, in explicit steps for each variable
_FEW = 10_000  # explicit steps, which take less time than loading the implicit kernels
_SEPARATION = 5.0  # of the time scales, times the cost of a step
_LIMITING = 0.03  # step × rate; at less than this, something else limits the step
_DAMPED = 0.1  # the least damping ratio of a mode that counts as dying away
_MOST_BYTES = 2e9


class StiffError(Exception):
    """The run should be made again with the other kind of step."""

    def __init__(self, rate: float) -> None:
        self.rate = rate  # of the fastest mode


class StiffnessCheck:
    """It looks whenever the steps that were tried have doubled, so its verdict is repeatable."""

    def __init__(self, problem: Problem, forecast: Adaptive, ensemble: Ensemble) -> None:
        self.problem = problem
        self.ensemble = ensemble
        self.start = forecast.start
        self.tried = forecast.flow.tried
        rows, width = ensemble.state.shape
        noisy = forecast.prescribed.any()
        self.fits = 8 * rows * rows * width * (9 if noisy else 2) < _MOST_BYTES
        self.cost = 2 + rows / 4  # of an implicit step, in explicit ones
        per_interval = _USUAL_STEPS * self.cost + (_NOISE_COST * rows if noisy else 0)
        self.implicit_cost = per_interval * (len(problem.time) - 1) + _FEW
        self.tried[1] = self.implicit_cost / 4

    def listen(self) -> None:
        """Raise `StiffError`, or let the run go on."""
        tried = self.tried[0]
        if tried < self.tried[1]:
            return
        self.tried[1] *= 2
        time, now = self.problem.time, self.ensemble.time[0]
        if tried > np.interp(now, time, np.linspace(0, self.implicit_cost, len(time))):
            self._judge(self.ensemble.state, now, (now - time[0]) / tried)

    def after_failure(self, k: int) -> None:
        """Judge the stiffness once the interval before time k has proved too hard."""
        before, after = self.problem.time[k - 1 : k + 1]
        self._judge(self.start, before, (after - before) / _FEW)
        self._judge(self.ensemble.state, self.ensemble.time[0], (after - before) / _FEW)

    def _judge(self, members: Floats, time: float, step: float) -> None:
        """Raise `StiffError` if the Jacobian's eigenvalues at two of the members show stiffness."""
        if not (self.fits and np.isfinite(members).all()):
            return
        rates = eigenvalues(self.problem.model, np.full(2, time), members[:, :2].T, every=True)
        damped = -rates.real > _DAMPED * np.abs(rates)
        fast = np.abs(rates[damped]).max(initial=0.0)
        lively = np.abs(rates[~damped]).max(initial=0.0)
        if fast > _SEPARATION * self.cost * lively and fast * step > _LIMITING:
            raise StiffError(fast)
