"""The default scheme on nonlinear models, and what it keeps of the paper's: size and replay."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest, norm

import enkbs
from enkbs import DivergenceError, EnkbsWarning, InputError, Model
from enkbs.assimilation.estimator import Filtered, run_both
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.assimilation.robust.estimator import Robust
from enkbs.base.settings import Settings
from enkbs.experiments import twins
from enkbs.kernels.jit import kernel
from enkbs.noise.splitmix import branch, draw
from enkbs.noise.streams import NumpyStream


def test_the_kernels_own_normals():
    @kernel
    def fill(rows, key):
        for i in range(len(rows)):
            draw(rows, i, rows.shape[1], branch(key, i))

    rows = np.empty((2000, 1000))
    fill(rows, np.uint64(1))
    assert kstest(rows.ravel(), "norm").pvalue > 1e-3
    assert (abs(rows) > 3.8).mean() == pytest.approx(2 * norm.sf(3.8), rel=0.2)
    for lagged in (rows[1:] * rows[:-1], rows[:, 1:] * rows[:, :-1]):
        assert abs(lagged.mean()) < 4 / np.sqrt(lagged.size)


def grid_smoother(y, dt):
    """The mean of x in the double well, from forward and backward sums on a grid."""
    x = np.linspace(-3, 3, 241)
    move = norm.pdf(x, (x + dt * (x - x**3))[:, None], 0.7 * dt**0.5)
    move /= move.sum(axis=1, keepdims=True)
    seen = norm.pdf(np.diff(y)[:, None], dt * (x - y[:-1, None]), 0.3 * dt**0.5)
    before, after = [norm.pdf(x)], [np.ones_like(x)]
    for forwards, backwards in zip(seen, seen[::-1], strict=True):
        before.append((before[-1] * forwards) @ move)
        after.append(backwards * (move @ after[-1]))
        before[-1] /= before[-1].sum()
        after[-1] /= after[-1].sum()
    both = np.array(before) * after[::-1]
    return both @ x / both.sum(axis=1)


@pytest.mark.parametrize("seed", range(10))
def test_a_hidden_double_well(seed):
    model = Model.from_equations({"x": "x - x^3", "y": "x - y"}, [0.7, 0.3])
    record = enkbs.simulate(model, 100, 0.01, seed)
    x, y = record["state"].values.T
    ours = enkbs.scores(enkbs.smooth(model, record, observe=["y"], seed=seed)).loc["x", "smoother"]
    assert ours["rmse"] < 1.1 * np.sqrt(np.mean((grid_smoother(y, 0.01) - x) ** 2))
    assert 0.9 < ours["coverage"] < 0.99


@pytest.mark.parametrize(
    ("case", "observed", "name", "rmse", "coverage"),
    [("lorenz63", "x", "z", 0.39, 0.9), ("fitzhugh_nagumo", "w", "v", 0.15, 0.94)],
)
def test_the_shared_nonlinear_cases(case, observed, name, rmse, coverage, shared):
    folder = shared / "cases/estimates" / case
    result = enkbs.smooth(folder / "model.yaml", folder / "obs.csv", observe=[observed])
    ours = enkbs.scores(result).loc[name, "smoother"]
    assert ours["rmse"] < rmse
    assert ours["coverage"] > coverage


@pytest.mark.parametrize(
    ("name", "duration", "most"), [("lorenz96", 70, [0.19, 0.09]), ("lorenz63", 400, [0.6, 0.35])]
)
def test_the_fields_benchmarks_with_nothing_tuned(name, duration, most, paper):
    twin = getattr(paper.extended.twins, name).model_copy(update={"duration": duration})
    result = enkbs.smooth(*twins.set_up(name, twin, 0), members=twin.members)
    found = twins.score(result, twin.score_from)
    assert found["filter_rmse"] < most[0]
    assert found["smoother_rmse"] < most[1]
    assert min(found["filter_coverage"], found["smoother_coverage"]) > 0.85


def ring(duration, dt, substeps):
    """Of every four variables, one is observed exactly and one is measured."""
    model = enkbs.lorenz96(24)
    start = enkbs.simulate(model, 5, 0.001, thin=5000)["state"].values[-1]
    model = model.with_initial(
        {v: {"mean": x} for v, x in zip(model.variables, start, strict=True)}
    )
    sensors = {f"near_{v}": {"value": f"2*{v}", "error": 1} for v in model.variables[3::4]}
    model = model.with_measurements(sensors)
    record = enkbs.read_observations(
        enkbs.simulate(model, duration, dt, 1, substeps=substeps), model
    )
    return model, record, [*model.variables[1::4], *sensors]


@pytest.mark.parametrize(
    ("dt", "substeps", "gappy"), [(0.002, 4, False), (0.002, 4, True), (0.04, 80, False)]
)
@pytest.mark.parametrize(
    ("members", "worse", "coverage"),
    [
        (20, 1.3, 0.85),
        # So few members are overconfident, of which the adaptive inflation may rightly warn.
        pytest.param(10, 1.5, 0.75, marks=pytest.mark.filterwarnings("ignore:The forecasts miss")),
    ],
)
def test_few_localized_members_come_near_a_hundred_whitened(
    dt, substeps, gappy, members, worse, coverage
):
    model, record, observe = ring(8, dt, substeps)
    if gappy:
        record["state"].loc[{"variable": "x2"}][1::2] = np.nan
    many, few = (
        enkbs.scores(enkbs.smooth(model, record, observe=observe, **options))
        for options in ({}, {"members": members, "radius": 3})
    )
    smoother = few.xs("smoother", level="stage")
    assert smoother["rmse"].mean() < worse * many.xs("smoother", level="stage")["rmse"].mean()
    assert smoother["rmse"].mean() < few.xs("filter", level="stage")["rmse"].mean()
    assert smoother["coverage"].mean() > coverage


SHORT_RING = ring(0.6, 0.01, 20)


@given(st.integers(1, 70), st.sampled_from([(60, None), (10, 3), (14, None)]))
def test_results_do_not_depend_on_segments(segment, size):
    problem = Problem(*SHORT_RING)
    settings = Settings(members=size[0], radius=size[1])
    output = Output(thin=7, verify=True, keep_members=True)
    cut, whole = (Robust(problem, settings, NumpyStream(1), segment=n) for n in (segment, 100))
    xr.testing.assert_identical(run_both(cut, output), run_both(whole, output))


@pytest.mark.parametrize("radius", [None, 3])
def test_the_smoother_resumes_from_an_artifact(radius, tmp_path):
    def robust(problem):
        return Robust(problem, Settings(radius=radius), NumpyStream(4), segment=25)

    problem = Problem(*SHORT_RING)
    filtered = robust(problem).filter(Output())
    enkbs.write_artifact(filtered.to_artifact(), tmp_path / "filter.nc")
    saved = Filtered.from_artifact(enkbs.read_artifact(tmp_path / "filter.nc"))
    xr.testing.assert_identical(*(robust(problem).smooth(f, Output()) for f in (saved, filtered)))
    with pytest.raises(InputError, match="same model"):
        robust(problem.with_model(problem.model.with_parameters(F=12))).smooth(saved, Output())
    older = Filtered.from_artifact(filtered.to_artifact().drop_vars("checkpoint_bias"))
    with pytest.raises(InputError, match="another release"):
        robust(problem).smooth(older, Output())


def test_too_few_members_for_the_noise_are_named_with_the_number_needed():
    model, record, observe = SHORT_RING
    with pytest.warns(EnkbsWarning, match="30 members are too few.*at least 49"):
        enkbs.smooth(model, record, observe=observe, members=30)


def test_a_forecast_under_noise_that_depends_on_the_hidden_variable():
    """Geometric Brownian motion, whose moments are known."""
    model = Model.from_equations({"s": "0.1*s", "y": "0"}, {"s": "0.3*s", "y": 1}, initial={"s": 1})
    record = pd.DataFrame({"time": [0, 1], "y": [0, 1]})
    end = enkbs.smooth(model, record, forecast=2, members=2000).sel(variable="s").isel(time=-1)
    assert end["smoother_mean"] == pytest.approx(np.exp(0.3), rel=2e-3)
    assert end["smoother_std"] == pytest.approx(np.exp(0.3) * np.expm1(0.27) ** 0.5, rel=0.01)


def test_noise_that_changes_between_two_rows():
    model = Model.from_equations(
        {"x": "0", "y": "0"}, {"x": "cos(2*pi*t)", "y": 1}, initial={"x": 0}
    )
    result = enkbs.smooth(model, pd.DataFrame({"time": np.arange(6), "y": np.sin(np.arange(6))}))
    np.testing.assert_allclose(result["filter_std"][:, 0] ** 2, np.arange(6) / 2, rtol=0.01)


def test_a_hidden_noise_level_on_a_fine_step_keeps_its_spread():
    """The filter does not learn it from the roughness of y, and must not seem to."""
    model = Model.from_equations({"x": "-x", "y": "-y"}, {"x": 2**0.5, "y": "exp(x/2)"})
    with pytest.warns(enkbs.EnkbsWarning, match="method='particles'"):
        result = enkbs.smooth(model, enkbs.simulate(model, 10, 0.001), observe=["y"], members=20)
    np.testing.assert_allclose(result["smoother_std"], 1, atol=0.05)


def test_a_jump_in_the_drift_between_two_rows():
    equations = {"x": "max(sign(t - 0.37), 0) - x", "y": "0"}
    model = Model.from_equations(equations, [0, 1], initial={"x": 0})
    result = enkbs.smooth(model, pd.DataFrame({"time": [0, 1], "y": [0, 1]}))
    assert result["smoother_mean"][-1, 0] == pytest.approx(-np.expm1(-0.63), rel=1e-5)


def test_bounds_keep_a_root_defined_and_without_them_it_is_named():
    model = Model.from_equations(
        {"y": "sqrt(x) - y", "x": "0.5*(1 - x)"},
        [0.2, 0.5],
        initial={"y": 0, "x": {"mean": 1, "std": 0.2}},
        bounds={"x": {"min": 0}},
    )
    record = enkbs.simulate(model, 200, 0.05, substeps=5)
    assert record["state"].sel(variable="x").min() == 0
    result = enkbs.smooth(model, record, observe=["y"], keep_members=True)
    assert min(result["filter_members"].min(), result["smoother_members"].min()) == 0
    scores = enkbs.scores(result)
    np.testing.assert_allclose(scores["spread"], scores["rmse"], rtol=0.15)
    with pytest.raises(DivergenceError, match=r"root sqrt\(x\), in the equation of y.*bounds: {x:"):
        enkbs.smooth(model.with_bounds({}), record, observe=["y"])


def test_counts_that_touch_zero():
    model = Model.from_equations({"n": "x - 0.3*n", "x": "-0.1*x"}, {"n": "sqrt(n)", "x": 0.3})
    result = enkbs.smooth(model, pd.DataFrame({"time": range(5), "n": [0, 1, 0, 2, 3]}))
    assert (result["smoother_mean"] > result["smoother_std"]).all()


def test_a_blow_up_names_its_time_and_variable():
    model = Model.from_equations({"calm": "0", "wild": "wild^2"}, [1, 0], initial={"wild": 1})
    with pytest.raises(DivergenceError, match=r"t = (1|0\.999\d*) in wild\. A member grew"):
        enkbs.smooth(model, pd.DataFrame({"time": [0, 2], "calm": [0, 1]}))
