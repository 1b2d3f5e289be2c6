"""The causal influence ranges on a grid, against Kalman smoothers of ever longer records."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import enkbs
from enkbs import Model
from enkbs.causality.ranges import quadrature

N, SITES = 12, [3, 8]
TIME = np.arange(90) / 8  # the dye takes more than 32 rows to fade, so long lags are thinned
MODEL = Model.from_equations(
    {"u": "u[x-1] - 1.1*u"},
    0.5,
    measurements={"u": {"error": 0.3}},
    grid={"x": {"size": N, "ends": "periodic"}},
)


def entropy(p, q):
    return np.log(q[1] / p[1]) + (p[1] ** 2 + (p[0] - q[0]) ** 2) / (2 * q[1] ** 2) - 0.5


def lagged_smoothers(drift, values):
    """Return the Rauch-Tung-Striebel smoothers' (mean or spread, last time, time, point)."""
    step, look = expm(drift / 8), np.eye(N)[SITES]
    steady = solve_continuous_lyapunov(drift, -0.25 * np.eye(N))
    noise = steady - step @ steady @ step.T
    mean, covariance, filtered = np.zeros(N), np.eye(N), []
    lagged = np.full((2, len(TIME), len(TIME), N), np.nan)
    for n, value in enumerate(values):
        gain = covariance @ look.T @ np.linalg.inv(look @ covariance @ look.T + 0.09 * np.eye(2))
        mean, covariance = (
            mean + gain @ (value - look @ mean),
            covariance - gain @ look @ covariance,
        )
        forecast = step @ mean, step @ covariance @ step.T + noise
        filtered.append(
            (mean, covariance, covariance @ step.T @ np.linalg.inv(forecast[1]), forecast)
        )
        for k in range(n, -1, -1):
            if k < n:
                own, spread, back, ahead = filtered[k]
                mean = own + back @ (mean - ahead[0])
                covariance = spread + back @ (covariance - ahead[1]) @ back.T
            lagged[:, n, k] = mean, covariance.diagonal() ** 0.5
        mean, covariance = forecast
    return lagged


@cache
def exact():
    """Return the record, and the two ranges by (time, point)."""
    path = enkbs.simulate(MODEL, TIME[-1], 1 / 8, 3, substeps=20)
    values = path["measurements"].values[:, 0, SITES]
    drift = np.roll(np.eye(N), 1, axis=0) - 1.1 * np.eye(N)
    lagged = lagged_smoothers(drift, values)
    forward, backward = np.zeros((2, len(TIME), N))
    weights = quadrature(TIME)
    for k in range(len(TIME) - 1):
        delta = entropy(lagged[:, -1, k], lagged[:, k:, k])
        integral = weights[2, k] * delta[0] + weights[k % 2, k + 1 :] @ delta[1:]
        forward[k] = integral / delta.max(axis=0) * (delta.max(axis=0) > 1e-5)
        news = entropy(lagged[:, k + 1, : k + 1], lagged[:, k, : k + 1])
        excess = np.abs(news - news[0])
        backward[k + 1] = excess.sum(axis=0) / 8 / excess.max(axis=0).clip(1e-300)
    record = pd.DataFrame({"time": TIME.repeat(2), "x": SITES * len(TIME), "u": values.ravel()})
    return record, forward, backward


@pytest.mark.filterwarnings("ignore:Every column measures a cause")
def test_both_ranges_of_a_linear_field_are_exact():
    record, forward, backward = exact()
    result = enkbs.causal_influence(MODEL, record, method="exact", backward=True)
    assert result["cir"].dims == result["backward_cir"].dims == ("time", "cause", "x")
    # Interpolating between the thinned lags costs a few ranges several percent.
    errors = np.abs(result["cir"].values[:, 0] - forward) / forward.clip(0.01)
    assert np.quantile(errors, 0.9) < 0.005
    assert errors.max() < 0.1
    np.testing.assert_allclose(result["backward_cir"][10:, 0], backward[10:], rtol=0.01)

    thinned = enkbs.causal_influence(MODEL, record, method="exact", thin=4)
    np.testing.assert_array_equal(thinned["cir"], result["cir"][::4])


@pytest.mark.filterwarnings("ignore:Every column measures a cause")
def test_a_localized_range_grows_upstream_as_the_exact_one_does():
    record, forward, _ = exact()
    result = enkbs.causal_influence(MODEL, record, members=100, radius=6)
    ours, theirs = (one[:50].mean(axis=0) for one in (result["cir"].values[:, 0], forward))
    assert ours[6] > ours[7] > ours[8]
    np.testing.assert_allclose(ours, theirs, rtol=0.25)


@pytest.mark.filterwarnings("ignore:Every column measures a cause")
def test_the_noise_floor_of_a_map_counts_the_sampling_of_an_initial_ensemble():
    model = Model.from_equations(
        {"u": "-u"},
        0,
        initial=np.random.default_rng(0).standard_normal((1, 200, 50)),
        measurements={"u": {"error": 1}},
        grid={"x": {"size": 200}},
    )
    record = pd.DataFrame({"time": [0, 0.2, 0.4], "x": 3, "u": 0.0})
    result = enkbs.causal_influence(model, record, radius=3)
    # A sample's mean and its variance are each off by a relative entropy of about 1/(2m).
    assert result["aci_noise_floor"].item() == pytest.approx(1 / 50, rel=0.3)
