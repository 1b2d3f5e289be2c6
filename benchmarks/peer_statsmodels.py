"""A room and its wall, fitted with statsmodels' Kalman filter under L-BFGS-B.

The equations are discretised exactly, by Van Loan's matrix exponential. The capacities and the
resistances are sought in their logarithms.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from peer import Scores, serve
from scipy.linalg import expm
from statsmodels.tsa.statespace.mlemodel import MLEModel


class Room(MLEModel):
    def __init__(self, dt: float, inputs: Any, values: Any) -> None:
        super().__init__(values, k_states=2)
        self.dt, self.inputs = dt, inputs
        self["design"] = [[1.0, 0.0]]
        self["selection"] = np.eye(2)
        self.ssm.initialize_known(np.array([20.0, 15.0]), np.diag([1.0, 25.0]))

    def update(self, params: Any, **options: Any) -> None:
        room, wall, inner, outer, *noises, error = np.exp(super().update(params, **options))
        rates = np.array([[-1 / inner, 1 / inner], [1 / inner, -1 / inner - 1 / outer]])
        rates /= [[room], [wall]]
        gains = np.array([[0, 1 / room], [1 / (wall * outer), 0]])
        zeros = np.zeros((2, 2))
        mean = expm(self.dt * np.block([[rates, gains], [zeros, zeros]]))
        noise = expm(self.dt * np.block([[-rates, np.diag(noises) ** 2], [zeros, rates.T]]))
        self["transition"] = mean[:2, :2]
        self["state_intercept"] = mean[:2, 2:] @ self.inputs.T
        self["state_cov"] = mean[:2, :2] @ noise[:2, 2:]
        self["obs_cov"] = [[error**2]]


def prepare(dt: Any, inputs: Any, values: Any, guess: Any, bounds: Any) -> Callable[[], Scores]:
    def run() -> Scores:
        with np.errstate(all="ignore"):  # the line search tries absurd values
            found = Room(float(dt), inputs, values).fit(
                guess, method="lbfgs", bounds=bounds.tolist(), maxiter=1000, disp=False
            )
        return {"log_likelihood": float(found.llf), "std_error": float(found.bse.max())}

    return run


serve(prepare)
