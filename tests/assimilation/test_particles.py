"""The particle method, and the check that calls for it."""

import numpy as np
import pandas as pd
import pytest
from grid_smoother import GRID, NOISE, RATE, SPREAD, hidden_path, on_a_grid
from scipy import stats

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.cli.summaries import of_estimates

START = {"x": {"mean": 0, "std": SPREAD}}


def volatility(count=120):
    """An exact price whose noise is hidden. Its variance in a step is nearly the midpoint's."""
    generator = np.random.default_rng(3)
    model = Model.from_equations(
        {"x": f"-{RATE}*x", "p": 0}, {"x": NOISE, "p": "exp(x)"}, initial=START
    )
    path = enkbs.simulate(model, count, 1, seed=generator.integers(100).item(), substeps=50)
    return model, path


def test_particles_learn_a_hidden_volatility_that_the_default_warns_of():
    model, path = volatility()
    with pytest.warns(EnkbsWarning, match="estimate of x differs .*method='particles'"):
        gaussian = enkbs.smooth(model, path, observe=["p"])
    assert "cannot be trusted" in of_estimates(gaussian) and "kept track" not in of_estimates(
        gaussian
    )
    assert "doubt" not in enkbs.smooth(model, path, observe=["p"], check=False).attrs

    # On the grid, x stands at the middle of each step.
    steps = np.diff(path["state"].sel(variable="p"))
    mean, std, total = on_a_grid(stats.norm.pdf(steps[:, None], 0, np.exp(GRID)))
    result = enkbs.smooth(model, path, observe=["p"], method="particles")
    found = result["smoother_mean"].values[:, 0]
    assert np.sqrt(np.mean((((found[1:] + found[:-1]) / 2 - mean) / std) ** 2)) < 0.2
    assert float(result["log_likelihood"]) == pytest.approx(total, abs=1)


def test_a_bridge_to_exact_values_with_gaps_agrees_with_the_kalman_smoother():
    model = enkbs.linear([[-0.5, 0], [1, -1]], [1, 0.5])
    record = enkbs.simulate(model, 40, 0.5, substeps=100)["state"].to_pandas()[["x2"]]
    record.iloc[[7, 8, 9, 30, -1]] = np.nan
    exact = enkbs.smooth(model, record, method="exact")
    result = enkbs.smooth(model, record, method="particles")
    for key in ("smoother_mean", "smoother_std", "filter_mean"):
        assert np.sqrt(((result[key] - exact[key]) ** 2).mean()) < 0.06
    assert float(result["log_likelihood"]) == pytest.approx(float(exact["log_likelihood"]), abs=0.7)


def test_particles_say_when_they_cannot_be_trusted(monkeypatch):
    monkeypatch.setattr("enkbs.assimilation.particles.estimator.MOST", 4000)
    model = Model.from_equations(
        {"x": 0, "z": 0}, 0, measurements={v: {"error": 1e-3} for v in "xz"}
    )
    record = pd.DataFrame({"time": [0, 1], "x": 0.5, "z": 0.5})
    with pytest.warns(EnkbsWarning) as caught:
        result = enkbs.smooth(model, record, method="particles")
    assert "The particles cannot be trusted" in str(caught[0].message) and "doubt" in result.attrs


def test_a_saturating_sensor_is_fitted_by_particles_after_a_warning():
    generator = np.random.default_rng(0)
    y = np.tanh(3 * hidden_path(generator, 60)) + 0.05 * generator.standard_normal(60)
    model = Model.from_equations(
        {"x": f"-{RATE}*x"},
        NOISE,
        {"c": {"guess": 2, "min": 0}},
        START,
        measurements={"y": {"value": "tanh(c*x)", "error": 0.05}},
    )
    record = pd.DataFrame({"time": np.arange(60), "y": y})
    with pytest.warns(EnkbsWarning) as caught:
        enkbs.fit(model, record)
    assert any("method='particles'" in str(one.message) for one in caught)

    values = np.linspace(1.2, 6, 25)
    totals = [on_a_grid(stats.norm.pdf(y[:, None], np.tanh(c * GRID), 0.05))[2] for c in values]
    weights = np.exp(totals - np.max(totals))
    mean = np.average(values, weights=weights)
    std = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    fitted = enkbs.fit(model, record, method="particles")
    row = fitted.table.loc["c"]
    assert fitted.converged and row["estimate"] == pytest.approx(mean, abs=0.4 * std)
    assert row["std_error"] == pytest.approx(std, rel=0.25)
    assert fitted.log_likelihood == pytest.approx(max(totals), abs=1)


def test_what_particles_cannot_do_is_refused():
    model, path = volatility(5)
    options = {"observe": ["p"], "method": "particles"}
    for function, more, message in (
        (enkbs.causal_influence, {}, "`smooth` and `fit` only"),
        (enkbs.smooth, {"inflation": 1.1}, "take no inflation"),
        (enkbs.smooth, {"keep_members": True}, "have weights"),
    ):
        with pytest.raises(InputError, match=message):
            function(model, path, **options, **more)
    silent = Model.from_equations({"x": 0, "p": "x"}, [1, 0])
    with pytest.raises(InputError, match="a noise of its own"):
        enkbs.smooth(silent, path, **options)
    with pytest.raises(InputError, match="up to 12 variables"):
        enkbs.smooth("lorenz96", pd.DataFrame({"time": [0, 1], "x1": 8}), method="particles")


def test_the_summary_does_not_say_kept_track_beside_large_innovations():
    model = Model.from_equations({"x": 0}, 0, initial={"x": 0}, measurements={"x": {"error": 1}})
    normals = np.random.default_rng(0).standard_normal(960)

    def summary(values):
        return of_estimates(
            enkbs.smooth(model, pd.DataFrame({"time": np.arange(960), "x": values}))
        )

    assert "kept track" in summary(normals)
    assert "kept track" not in summary(1.25 * normals.clip(-2.5, 2.5))
    with pytest.warns(EnkbsWarning, match="contradicts"):
        assert "kept track" not in summary(1.38 * normals.clip(-2.5, 2.5))
    assert "correlated" in summary((normals - 0.5 * np.roll(normals, 1)) / np.sqrt(1.25))


def test_the_check_follows_an_input_beyond_the_rows_that_it_reads():
    model = Model.from_equations(
        {"x": "u - x^3"}, 0.3, inputs={"u": "linear"}, measurements={"x": {"error": 0.2}}
    )
    inputs = pd.DataFrame({"time": [0, 150], "u": [1, 4]})
    path = enkbs.simulate(model, 150, 0.5, substeps=200, inputs=inputs)
    record = pd.DataFrame({"time": path["time"], "x": path["measurements"][:, 0]})
    assert "doubt" not in enkbs.smooth(model, record.merge(inputs.astype(float), "left")).attrs


def test_the_check_does_not_take_the_word_of_particles_that_collapsed():
    entries = {"y": {"value": "exp(x)", "distribution": "poisson"}}
    model = Model.from_equations({"x": "-x/9"}, 0.3, measurements=entries)
    with pytest.warns(EnkbsWarning):
        result = enkbs.smooth(model, pd.DataFrame({"time": [0, 1, 2], "y": [1, 10**6, 2]}))
    assert "doubt" not in result.attrs
