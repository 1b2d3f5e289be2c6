import numpy as np
import pytest
from scipy.linalg import block_diag, solve_continuous_are

import enkbs
from enkbs import InputError, Model
from enkbs.assimilation.continuous.exact.estimator import Exact
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.base.settings import Settings
from enkbs.experiments.constructed import time_varying_linear
from enkbs.noise.streams import NumpyStream

MODEL = time_varying_linear()


def exact_for(problem):
    return Exact(problem, Settings(), NumpyStream(1))


def smoothed_moments(problem):
    exact = exact_for(problem)
    return exact.smoothed(exact.filter(Output()))[0]


def dense_posterior(time, y):
    """Condition the joint Gaussian of the whole Euler path on all the increments."""
    tau, steps = time[1], len(time) - 1
    mean, root = (
        [MODEL.initial_mean[:2]],
        [np.diag(MODEL.initial_std[:2]) @ np.eye(2, 2 * steps + 2)],
    )
    seen, residuals = [], []
    for k, (t, (p, _)) in enumerate(zip(time[:-1], y, strict=False)):
        move = np.eye(2) + tau * np.array([[-1 - 0.5 * np.sin(2 * t), 1], [-np.cos(t), -0.7]])
        look = tau * np.array([[1 + 0.3 * t, -0.4], [0.5, 1.5 + np.sin(3 * t)]])
        seen.append(look @ root[k])
        residuals.append(y[k + 1] - y[k] - look @ mean[k] - tau * np.array([-p, 0]))
        mean.append(move @ mean[k] + tau * np.array([0.3 * p, 0.5]))
        root.append(
            move @ root[k]
            + np.sqrt(tau) * MODEL.noise[:2, :2] @ np.eye(2, 2 * steps + 2, 2 * k + 2)
        )
    root, seen, gamma = (
        np.vstack(root),
        np.vstack(seen),
        MODEL.noise[2:, 2:] @ MODEL.noise[2:, 2:].T,
    )
    gain = np.linalg.solve(seen @ seen.T + tau * block_diag(*[gamma] * steps), seen @ root.T).T
    covariance = (root @ root.T - gain @ seen @ root.T).reshape(steps + 1, 2, steps + 1, 2)
    return mean + (gain @ np.ravel(residuals)).reshape(-1, 2), np.einsum("kikj->kij", covariance)


def test_the_smoother_converges_to_the_dense_joint_gaussian_at_first_order():
    """The recursions drop terms of order τ², so the mean's error is O(√τ) at a point."""
    path, errors = enkbs.simulate(MODEL, 0.8, 0.001, 1), []
    for thin in (16, 4, 1):
        problem = Problem(MODEL, path.isel(time=slice(None, None, thin)), ["p", "q"])
        ours = smoothed_moments(problem)
        dense = dense_posterior(problem.time, problem.columns(["p", "q"]))
        errors.append([np.sqrt(np.mean((a - b) ** 2)) for a, b in zip(ours, dense, strict=True)])
    orders = np.polyfit(np.log([16, 4, 1]), np.log(errors), 1)[0]
    assert orders[0] > 0.4
    assert orders[1] == pytest.approx(1, abs=0.1)
    assert (np.array(errors[-1]) < [0.02, 0.001]).all()


def test_the_filter_reaches_the_algebraic_riccati_solution():
    matrix = np.array([[-1, 2, 0], [-1, -0.5, 0], [1, 1, 0]])
    model = enkbs.linear(matrix, block_diag([[1, 0.4], [0, 0.7]], 0.5))
    problem = Problem(model, enkbs.simulate(model, 20, 0.01), ["x3"])
    steady = smoothed_moments(problem).covariance[-1]
    root = model.noise[:2, :2]
    np.testing.assert_allclose(
        steady, solve_continuous_are(matrix[:2, :2].T, np.ones((2, 1)), root @ root.T, 0.25)
    )


def test_samples_have_the_smoothers_moments():
    problem = Problem(MODEL, enkbs.simulate(MODEL, 1, 0.002, 1), ["p", "q"])
    exact, smoothed = exact_for(problem), smoothed_moments(problem)
    draws = np.array([exact.sample() for _ in range(3000)])
    for k in (0, 250, 500):
        np.testing.assert_allclose(draws[:, k].mean(axis=0), smoothed.mean[k], atol=0.04)
        np.testing.assert_allclose(np.cov(draws[:, k].T), smoothed.covariance[k], atol=0.025)


@pytest.mark.parametrize(
    "term",
    ["x^2", "1e-6*x^3", "abs(x)", "tanh(x)", "max(x, -500)", "sqrt(x)", "(t - 1 + abs(t - 1))*x^2"],
)
def test_a_nonlinear_model_is_refused_with_the_reason(term):
    record = enkbs.simulate(Model.from_equations({"x": "-x", "y": "x"}, 1), 2, 0.01)
    with pytest.raises(InputError, match="equation of y is not linear in the hidden x"):
        exact_for(Problem(Model.from_equations({"x": "-x", "y": term}, 1), record, ["y"]))
