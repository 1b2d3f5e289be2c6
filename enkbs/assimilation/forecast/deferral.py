"""Noise that is not drawn, because an exact value of its variable is about to come.

Without whitening, a chance correlation between that noise and the hidden variables would pass for
information, at every step. So the update counts its variance as the error of the value instead, as
the paper's gain does.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.sites import on_rows
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.models.rates import fastest_rates

_HORIZON = 0.5  # of the drift's fastest time scale


@part
class Deferral(NamedTuple):
    horizon: float  # for how long noise may be left out of the drift
    variables: Integers  # those whose noise is deferred
    known: Flags  # (time, one of those): whether the record gives it exactly
    onset: Floats  # by variable, the time from which its noise is deferred

    @inline
    def begin(self, time: Floats, k: int) -> None:
        for j in range(self.variables.size):
            self.onset[self.variables[j]] = math.inf
            for later in range(k, time.size):
                if self.known[later, j]:
                    self.onset[self.variables[j]] = time[later] - self.horizon
                if self.known[later, j] or time[later] - time[k] > self.horizon:
                    break


def plan_deferral(problem: Problem, columns: list[str]) -> Deferral:
    """Defer the noise of each variable that one of these columns gives exactly."""
    model = problem.model
    known: dict[str, Flags] = {}  # (time, point)
    for name in columns:
        if variable := problem.exact_variable(name):
            present = np.isfinite(on_rows(problem, [name], slice(None)))
            known[variable] = known.get(variable, False) | present
    horizon = math.inf
    if known and model.step:
        horizon = model.step.dt / 2  # the last step's noise alone
    elif known:
        rate = fastest_rates(model, *problem.probes(17)).max()
        horizon = float(min(_HORIZON / (rate + 1e-300), np.ptp(problem.time)))
    table = np.hstack([np.empty((len(problem.time), 0), bool), *known.values()])
    ever = table.any(axis=0)
    rows = model.rows(known)[ever]
    return Deferral(
        horizon, rows, np.ascontiguousarray(table[:, ever]), np.full(model.size, np.inf)
    )
