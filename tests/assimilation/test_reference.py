"""The kernels against the plain statement of the scheme, on nonlinear models."""

import math
from dataclasses import replace

import kalman
import numpy as np
import oracle
import pytest
from linear_problems import solved

import enkbs
from enkbs import Model
from enkbs.assimilation import reference
from enkbs.assimilation.analysis.inflation import SamplingError
from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.forecast.interface import Schedule
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.assimilation.robust import estimator
from enkbs.assimilation.robust.filter import Choices, Filter
from enkbs.assimilation.robust.initial_ensemble import initial_normals
from enkbs.base.settings import Settings
from enkbs.kernels.jit import kernel
from enkbs.kernels.rows import aligned
from enkbs.noise.splitmix import SplitMix
from enkbs.noise.streams import NumpyStream

DT = 1 / 16


@kernel
def draw_noise(generator, normals):
    for k in range(len(normals)):
        generator.seek(2 * k + 1)
        for row in range(normals.shape[1]):
            generator.fill(normals[k], row)


def assert_agree(model, system, monkeypatch, steps=1, **settings):
    """With the same normals and steps, on a record in which a third of the values are missing."""
    columns = list(model.measurements)
    path = enkbs.simulate(model, 30 * DT, DT, 1, substeps=50)
    record = enkbs.read_observations(path, model).sel(variable=columns)
    values = record["state"].values
    values[np.random.default_rng(0).random(values.shape) < 1 / 3] = np.nan
    values[0] = np.nan
    problem = Problem(model, record, columns)
    scheme = estimator.Robust(problem, Settings(**settings), NumpyStream(1))
    inflation = SamplingError(system.inflation, 1e300)
    scheme.plan = plan = replace(scheme.plan, inflation=inflation, adaptation_step=0.0)

    class Fixed(Filter):
        def __init__(self, *arguments, **keywords):
            super().__init__(*arguments, **keywords)
            sizes = np.full(2 * steps * 30, DT / steps / 2)
            pieces = self.forecaster.source.dynamics.drift.pieces
            schedule = Schedule(np.full(31, steps), 2 * steps * np.arange(-1, 30), sizes, pieces)
            self.follow(Choices(schedule, np.zeros(31, bool), False, np.empty(0)))

    monkeypatch.setattr(estimator, "Filter", Fixed)
    ours = run_both(scheme, Output(keep_members=True))

    count, size = plan.settings.members, len(model.variables)
    normals = aligned(30, steps * size, 4 * math.ceil(count / 4))
    draw_noise(SplitMix(plan.key, count, count, np.zeros(1, np.uint64)), normals)
    normals = normals[..., :count].reshape(30, steps, size, count)
    start = (model.initial_mean + model.initial_std * initial_normals(plan, size)).T
    *members, likelihood = reference.smooth(system, start, problem.time, values[1:], normals)
    for stage, expected in zip(("filter", "smoother"), members, strict=True):
        np.testing.assert_allclose(ours[f"{stage}_members"], expected, atol=1e-8)
        np.testing.assert_allclose(ours[f"{stage}_mean"], expected.mean(axis=2), atol=1e-8)
    np.testing.assert_allclose(ours["filter_std"], members[0].std(axis=2, ddof=1), atol=1e-8)
    assert ours["log_likelihood"] == pytest.approx(likelihood, abs=1e-7)


def forced_lorenz63(state, t):
    x, y, z = state
    return np.array([10 * (y - x) + 5 * np.sin(3 * t), x * (28 - z) - y, x * y - 8 / 3 * z])


@pytest.mark.parametrize(("members", "inflation"), [(7, 0.0), (22, 0.0), (22, 0.3)])
def test_whitened_members_with_a_nonlinear_sensor(members, inflation, monkeypatch):
    model = Model.from_equations(
        {"x": "10*(y - x) + 5*sin(3*t)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"},
        [1, 2, 0.5],
        initial={"x": {"mean": 1}, "y": {"mean": 2}, "z": {"mean": 20}},
        measurements={"x": {"error": 1}, "w": {"value": "y*z/10", "error": 2}},
    )
    system = reference.System(
        forced_lorenz63,
        np.array([1, 2, 0.5]),
        lambda x: np.array([x[0], x[1] * x[2] / 10]),
        np.array([1.0, 2.0]),
        inflation=inflation,
    )
    assert_agree(model, system, monkeypatch, members=members)


@pytest.mark.parametrize(
    ("steps", "inflation", "members"), [(1, 0.0, 10), (1, 0.2, 7), (3, 0.2, 10)]
)
def test_a_localized_ring(steps, inflation, members, monkeypatch):
    sensors = {f"x{i + 1}": {"error": 0.5} for i in range(0, 14, 2)}
    model = enkbs.lorenz96(14, noise=0.4).with_measurements(
        sensors | {"w": {"value": "x4^2/5", "error": 1}}
    )
    places = np.r_[:14, 0:14:2, 3]
    apart = abs(places[:, None] - places)
    # The patches have a radius of 1.5, so ten nodes are needed to keep them no further apart.
    to_nodes = abs((np.arange(14) - 1.4 * np.arange(10)[:, None] + 7) % 14 - 7)
    tapers = oracle.taper(to_nodes, 1.5)
    system = reference.System(
        oracle.lorenz96,
        np.full(14, 0.4),
        lambda x: np.vstack([x[::2], x[3] ** 2 / 5]),
        np.append(np.full(7, 0.5), 1),
        oracle.taper(np.minimum(apart, 14 - apart), 2.5),
        inflation,
        list(zip(tapers * (tapers > 1e-3), (1 - to_nodes / 1.4).clip(0), strict=True)),
    )
    assert_agree(model, system, monkeypatch, steps, members=members, radius=2.5)


def test_the_reference_gives_the_kalman_smoother_of_a_linear_model():
    drift, noise, time = np.array([[0, 1], [-1, -0.3]]), np.array([0.2, 0.5]), np.arange(60) / 20
    values, _ = solved(drift, noise, [0, 0], [1, 1], [[1, 0]], [0.3], time)
    values[0] = np.nan
    given = np.zeros(2), np.ones(2), np.eye(2)[:1], np.array([0.3])
    expected = kalman.solve(drift, np.diag(noise), *given, time, values)

    random = np.random.default_rng(0)
    start = reference.whiten(random.standard_normal((2, 12)), np.empty((0, 12)))
    system = reference.System(lambda x, t: drift @ x, noise, lambda x: x[:1], np.array([0.3]))
    normals = random.standard_normal((59, 1, 2, 12))
    filtered, smoothed, likelihood = reference.smooth(system, start, time, values[1:], normals)
    np.testing.assert_allclose(filtered.std(axis=2, ddof=1), expected["filter_std"], atol=1e-3)
    np.testing.assert_allclose(smoothed.mean(axis=2), expected["smoother_mean"], atol=1e-3)
    assert likelihood == pytest.approx(expected["log_likelihood"], abs=0.01)
