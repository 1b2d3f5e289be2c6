"""dynamax's extended and unscented smoothers on Lorenz-63.

Its dynamics are one Runge-Kutta step from row to row, with the noise of that interval added.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from dynamax import nonlinear_gaussian_ssm as ssm
from peer import Scores, rmse, serve

jax.config.update("jax_enable_x64", True)


def drift(state: Any) -> Any:
    x, y, z = state
    return jnp.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def step(dt: float, state: Any) -> Any:
    k1 = drift(state)
    k2 = drift(state + dt / 2 * k1)
    k3 = drift(state + dt / 2 * k2)
    k4 = drift(state + dt * k3)
    return state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def prepare(dt: Any, start: Any, values: Any, truth: Any) -> Callable[..., Scores]:
    parameters = ssm.ParamsNLGSSM(
        initial_mean=jnp.array(start),
        initial_covariance=jnp.eye(3),
        dynamics_function=partial(step, float(dt)),
        dynamics_covariance=dt * jnp.eye(3),
        emission_function=lambda state: state[:1],
        emission_covariance=jnp.eye(1),
    )
    extended = partial(ssm.extended_kalman_smoother, parameters)
    unscented = partial(ssm.unscented_kalman_smoother, parameters, hyperparams=ssm.UKFHyperParams())
    smoothers = {"extended": jax.jit(extended), "unscented": jax.jit(unscented)}
    emissions = jnp.array(values)

    def run(smoother: str) -> Scores:
        found = jax.block_until_ready(smoothers[smoother](emissions))
        return {
            "filter_rmse": rmse(found.filtered_means, truth),
            "smoother_rmse": rmse(found.smoothed_means, truth),
        }

    return run


serve(prepare)
