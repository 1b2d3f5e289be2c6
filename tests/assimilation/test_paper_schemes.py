import numpy as np
import oracle
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import enkbs
from enkbs import DivergenceError, EnkbsWarning, InputError, Model
from enkbs.assimilation.continuous.bucy import backward
from enkbs.assimilation.continuous.bucy.estimator import Bucy
from enkbs.assimilation.continuous.bucy.smoothing import BackwardPass
from enkbs.assimilation.continuous.split import Split
from enkbs.assimilation.estimator import Filtered, run_both
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.base.settings import Settings
from enkbs.experiments.constructed import time_varying_linear
from enkbs.experiments.trials import linear_errors
from enkbs.noise.streams import GivenStream, MatlabStream, NumpyStream

SCHEMES = ["paper", "deterministic"]

RING = enkbs.lorenz96(24)
RING_PATH = enkbs.simulate(RING, 0.15, 0.0005, 1)
RING_PROBLEM = Problem(RING, RING_PATH, RING.variables[1::2])


def assert_matches_oracle(problem, settings, drift, root, tapers=(1, 1), usable=None):
    split = Split(problem)
    count, steps, hidden, model = settings.members, split.steps, split.hidden, split.model
    normals = NumpyStream(2).normal((steps + 1) * count * len(model.variables))
    first, b, w = np.split(normals, np.array([1, steps + 1]) * count * len(hidden))
    b, w = (
        a[: steps * count * n].reshape(steps, count, n).mT
        for a, n in ((b, len(hidden)), (w, len(split.observed)))
    )
    start = (model.initial_mean[hidden] + model.initial_std[hidden] * first.reshape(count, -1)).T
    plain = oracle.Oracle(
        drift, root, hidden, split.observed, split.time, split.values, tapers, usable
    )
    filtered, increments = plain.forward(
        start, b, w, settings.inflation, settings.inflation_rate, settings.scheme
    )
    ensemble = Bucy(problem, settings, GivenStream(normals), segment=37)
    result = run_both(ensemble, Output(keep_members=True))
    for stage, members in (
        ("filter", filtered),
        ("smoother", plain.backward(filtered, increments)),
    ):
        np.testing.assert_allclose(result[f"{stage}_members"], members, atol=1e-8)
        np.testing.assert_allclose(result[f"{stage}_mean"], members.mean(axis=2), atol=1e-8)
        np.testing.assert_allclose(result[f"{stage}_std"], members.std(axis=2, ddof=1), atol=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_localized_and_inflated_ring(scheme):
    apart = abs(np.arange(0, 24, 2)[:, None] - np.arange(24))
    taper = oracle.taper(np.minimum(apart, 24 - apart), 4.5)
    settings = Settings(members=10, radius=4.5, inflation=1.002, inflation_rate=1.5, scheme=scheme)
    root = np.diag(RING.noise)
    assert_matches_oracle(
        RING_PROBLEM, settings, oracle.lorenz96, lambda *_: root, (taper[:, 1::2], taper[:, ::2])
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_full_varying_noise_with_uneven_steps_and_missing_values(scheme):
    model = Model.from_function("apbq", oracle.mixed, oracle.mixed_root, jit=False)
    rows = np.cumsum(np.random.default_rng(0).integers(1, 4, 80))
    record = enkbs.simulate(model, 1, 0.004, 1).isel(time=rows)
    record["state"][10:14, 1] = record["state"][30, 3] = np.nan
    usable = np.ones((79, 2), bool)
    usable[9:14, 0] = usable[29:31, 1] = False
    problem = Problem(model, record, ["p", "q"])
    assert (Split(problem).values[10:14, 0] == record["state"].values[9, 1]).all()
    settings = Settings(members=13, scheme=scheme)
    assert_matches_oracle(problem, settings, oracle.mixed, oracle.mixed_root, usable=usable)


@pytest.mark.parametrize("cost", [0, 10**9])
def test_a_plane_by_either_solver(cost, monkeypatch):
    monkeypatch.setattr(backward, "_ITERATION", backward._ITERATION._replace(cost=cost))
    points = np.random.default_rng(1).random((160, 2)) * [12, 9]
    model = enkbs.lorenz96(160).with_coordinates(points, period=[12, 0])
    offsets = abs(points[::2, None] - points)
    taper = oracle.taper(
        np.hypot(np.minimum(offsets[..., 0], 12 - offsets[..., 0]), offsets[..., 1]), 0.9
    )
    problem = Problem(model, enkbs.simulate(model, 0.004, 0.0001, 1), model.variables[1::2])
    root, tapers = np.diag(model.noise), (taper[:, 1::2], taper[:, ::2])
    settings = Settings(members=14, radius=0.9, scheme="paper")
    assert_matches_oracle(problem, settings, oracle.lorenz96, lambda *_: root, tapers)
    ensemble = Bucy(problem, settings, NumpyStream()).ensemble()
    assert bool(BackwardPass(ensemble).work.solver.factor.size) == bool(cost)


def test_an_indefinite_taper_is_solved_with_a_warning():
    apart = abs(np.arange(0, 24, 2)[:, None] - np.arange(24))
    taper, root = oracle.taper(np.minimum(apart, 24 - apart), 12), np.diag(RING.noise)
    problem = Problem(RING, RING_PATH.isel(time=slice(4)), RING.variables[1::2])
    with pytest.warns(EnkbsWarning, match="positive definite"):
        tapers = taper[:, 1::2], taper[:, ::2]
        assert_matches_oracle(
            problem,
            Settings(members=3, radius=12, scheme="paper"),
            oracle.lorenz96,
            lambda *_: root,
            tapers,
        )


def test_storage_is_linear_in_the_size_of_a_ring():
    def stored(size):
        model = enkbs.lorenz96(size)
        problem = Problem(model, enkbs.simulate(model, 0.001, 0.0005), model.variables[1::2])
        ensemble = Bucy(
            problem, Settings(members=10, radius=3, scheme="paper"), NumpyStream()
        ).ensemble()
        return len(ensemble.cross_taper.weights) + len(BackwardPass(ensemble).work.solver.factor)

    assert stored(4000) < 10.5 * stored(400)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_mean_and_covariance_converge_to_the_exact_smoother(scheme):
    model = time_varying_linear()
    problem = Problem(model, enkbs.simulate(model, 6, 0.002, 0), ["p", "q"])
    sizes = [32, 256, 2048]
    errors = [
        [
            list(linear_errors(problem, Settings(members=m, scheme=scheme), seed, 20).values())
            for seed in range(3)
        ]
        for m in sizes
    ]
    rms = np.sqrt(np.mean(np.square(errors), axis=1))
    assert (np.polyfit(np.log(sizes), np.log(rms), 1)[0] < -0.4).all()
    assert (rms[1:] < rms[:-1] / 2).all()  # no floor of bias; sampling alone gives √8


@given(
    st.integers(1, 400),
    st.integers(1, 2),
    st.sampled_from([NumpyStream, MatlabStream]),
    st.sampled_from(SCHEMES),
)
def test_results_depend_on_neither_segments_nor_threads(segment, threads, stream, scheme):
    settings, output = Settings(members=120, radius=3, scheme=scheme), Output(thin=7, verify=True)
    cut = Bucy(RING_PROBLEM, settings, stream(1), threads=threads, segment=segment)
    xr.testing.assert_identical(
        run_both(cut, output), run_both(Bucy(RING_PROBLEM, settings, stream(1)), output)
    )


@given(st.integers(-30, 30), st.sampled_from(SCHEMES))
def test_units_do_not_matter(power, scheme):
    def estimate(unit):
        equations = {"x": "-x", "y": "x/unit - y"}
        model = Model.from_equations(
            equations, [unit, 0.3], {"unit": unit}, {"x": {"mean": 0, "std": unit}}
        )
        record = enkbs.simulate(model, 1, 0.01, 1)
        return (
            enkbs.smooth(model, record, observe=["y"], members=10, scheme=scheme)["smoother_mean"]
            / unit
        )

    np.testing.assert_allclose(estimate(10.0**power), estimate(1.0), atol=1e-9)


@pytest.mark.parametrize("stream", [NumpyStream, MatlabStream])
def test_the_smoother_resumes_from_an_artifact(stream, tmp_path):
    settings = Settings(members=10, radius=3, scheme="paper")
    estimator = Bucy(RING_PROBLEM, settings, stream(4), segment=50)
    filtered = estimator.filter(Output())
    enkbs.write_artifact(filtered.to_artifact(), tmp_path / "filter.nc")
    saved = Filtered.from_artifact(enkbs.read_artifact(tmp_path / "filter.nc"))
    resumed = Bucy(RING_PROBLEM, settings, stream(4)).smooth(saved, Output())
    xr.testing.assert_identical(resumed, estimator.smooth(filtered, Output()))
    other = RING_PROBLEM.with_model(RING.with_parameters(F=12))
    with pytest.raises(InputError, match="same model"):
        Bucy(other, settings, stream(4)).smooth(saved, Output())


def test_a_sample_is_the_first_member():
    first, second = (
        Bucy(RING_PROBLEM, Settings(members=10, radius=3, scheme="paper"), MatlabStream(1))
        for _ in "12"
    )
    members = run_both(first, Output(keep_members=True))["smoother_members"]
    np.testing.assert_array_equal(second.sample(), members[..., 0])
    assert first.stream.normal(1) == second.stream.normal(1)


def test_the_score_uses_every_step_however_thin_the_output():
    runs = (Output(), Output(thin=50, score_from=0.05))
    full, thin = (
        run_both(Bucy(RING_PROBLEM, Settings(members=40, scheme="paper"), NumpyStream()), o)
        for o in runs
    )
    error = (full["smoother_mean"] - RING_PATH["state"]).isel(time=slice(100, None))
    np.testing.assert_allclose(thin["smoother_rmse"], (error**2).mean("time") ** 0.5)
    xr.testing.assert_equal(thin["smoother_mean"], full["smoother_mean"][::50])


def test_divergence_raises_or_is_recorded():
    def run(output):
        return run_both(
            Bucy(
                RING_PROBLEM,
                Settings(members=10, radius=3, inflation=2, scheme="paper"),
                NumpyStream(),
            ),
            output,
        )

    with pytest.raises(
        DivergenceError, match=r"filter diverged at t = 0\.\d+ in x\d+\. Try"
    ) as caught:
        run(Output())
    recorded = run(Output(record_divergence=True))
    assert recorded["filter_diverged_at"] == recorded["smoother_diverged_at"] == caught.value.time
    assert recorded["filter_rmse"].isnull().all()
    assert recorded["smoother_mean"].isnull().all()
