"""RODAS4, a linearly implicit method of fourth order for stiff equations.

Both it and its embedded method are L-stable, so a fast mode that has died away limits no step.
The coefficients are from Hairer and Wanner, "Solving Ordinary Differential Equations II", VI.4:

    (I/(γh) − J) u_i = drift(x + Σ a_ij u_j, t + α_i h) + Σ c_ij u_j / h + d_i h ∂drift/∂t
"""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.drift import Drift
from enkbs.assimilation.forecast.jacobian import Jacobian, blank_jacobian
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add_scaled, aligned, copy_all

_GAMMA = 0.25
_ALPHA = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_D = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_A = np.zeros((6, 5))
_A[1, :1] = 1.544
_A[2, :2] = 0.9466785280815826, 0.2557011698983284
_A[3, :3] = 3.314825187068521, 2.896124015972201, 0.9986419139977817
_A[4:, :4] = 1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895
_A[5, 4] = 1
_C = np.zeros((6, 5))
_C[1, :1] = -5.6688
_C[2, :2] = -2.430093356833875, -0.2063599157091915
_C[3, :3] = -0.1073529058151375, -9.594562251023355, -20.47028614809616
_C[4, :4] = 7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616
_C[5, :3] = 8.083246795921522, -7.981132988064893, -31.52159432874371
_C[5, 3:] = 16.31930543123136, -6.058818238834054
# The drift's derivative in time is a difference over this share of the step. For a short step at a
# late time, rounding would dominate that, so the difference also spans this share of the time.
_OF_STEP, _OF_TIME = 1e-4, 1e-10


@part
class Rodas4(NamedTuple):
    jacobian: Jacobian
    stages: Floats  # (stage, row, member)
    change: Floats  # of the drift in time, over a share of the step
    trial: Floats  # a state
    order: int = 4

    @routine
    def step(self, drift: Drift, ensemble: Ensemble, h: float, rate: Floats, new: Floats) -> None:
        self.jacobian.compute(drift, ensemble, h, rate)
        self.jacobian.factorise(1 / (_GAMMA * h))
        share = min(max(_OF_STEP, _OF_TIME * abs(ensemble.time[0]) / h), 1.0)
        drift.at(ensemble, share * h, ensemble.state, self.change)
        add_scaled(self.change, self.change, -1.0, rate)
        for i in range(len(_ALPHA)):
            u = self.stages[i]
            copy_all(new, ensemble.state)
            for j in range(i):
                add_scaled(new, new, _A[i, j], self.stages[j])
            copy_all(self.trial, new)  # the drift clips what it is given to the bounds
            if i == 0:
                copy_all(u, rate)
            else:
                drift.at(ensemble, _ALPHA[i] * h, self.trial, u)
            add_scaled(u, u, _D[i] / share, self.change)
            for j in range(i):
                add_scaled(u, u, _C[i, j] / h, self.stages[j])
            self.jacobian.solve(u)
        add_scaled(new, new, 1.0, self.stages[len(_ALPHA) - 1])

    @inline
    def error(self, drift: Drift, ensemble: Ensemble, h: float, rate: Floats, out: Floats) -> None:
        copy_all(out, self.stages[len(_ALPHA) - 1])


def rodas4(rows: int, width: int) -> Rodas4:
    stages = aligned(len(_ALPHA), rows, width)
    return Rodas4(blank_jacobian(rows, width), stages, *aligned(2, rows, width))
