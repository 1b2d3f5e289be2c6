import kalman
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import ROOT
from scipy.optimize import minimize

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.base.rounding import plus_minus
from enkbs.cli.summaries import of_fit

EXAMPLES = ROOT / "examples"
NILE = enkbs.load_model(EXAMPLES / "nile.yaml")
LYNX_HARE = enkbs.load_model(EXAMPLES / "lynx_hare.yaml")


def unknown(guess, **ends):
    return {"guess": guess, **ends}


@pytest.mark.parametrize("guesses", [(38, 123), (1, 1), (1e4, 0.01), (0, 1000)])
def test_the_nile_from_any_guess(guesses):
    """The check figures are 38.4 ± 10.6 and 122.8 ± 10.5, from a search that stopped sooner."""
    guess = NILE.with_parameters(wander=guesses[0], scatter=guesses[1])
    fitted = enkbs.fit(guess, EXAMPLES / "nile.csv")
    np.testing.assert_allclose(fitted.table["estimate"], [38.4, 122.8], atol=0.2)
    np.testing.assert_allclose(fitted.table["std_error"], [10.6, 10.5], atol=0.05)
    assert fitted.log_likelihood == pytest.approx(-640.38, abs=0.005)
    assert fitted.aic == pytest.approx(4 + 2 * 640.38, abs=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_lynx_and_hare_from_scattered_guesses(seed):
    best = np.array([0.540, 0.0272, 0.797, 0.0237, 34.6, 5.84, 0.218, 0.220])
    scattered = best * 3 ** np.random.default_rng(seed).uniform(-1, 1, 8)
    guess = LYNX_HARE.with_parameters(**dict(zip(LYNX_HARE.parameters, scattered, strict=True)))
    table = enkbs.fit(guess, EXAMPLES / "lynx_hare.csv").table
    np.testing.assert_allclose(table["estimate"], best, rtol=3e-3)
    np.testing.assert_allclose(table["std_error"][:4], [0.055, 0.0036, 0.078, 0.0030], rtol=0.02)


def test_the_maximum_is_that_of_an_independent_kalman_filter():
    """With parameters in the drift, the noise, the start, and a measurement's value and error."""
    model = Model.from_equations(
        {"x": "-a*x"},
        "q",
        {"a": 0.5, "q": 0.4, "start": 6, "gain": 2, "e": 0.3},
        {"x": {"mean": "start", "std": 0.1}},
        measurements={"x": {"error": 0.2}, "y": {"value": "gain*x", "error": "e"}},
    )
    record = enkbs.read_observations(enkbs.simulate(model, 20, 0.5, substeps=50), model)
    values = record["state"].sel(variable=["x", "y"]).values

    def misfit(parameters):
        a, q, start, gain, e = np.reshape(parameters, (5, 1))
        looks, errors = np.array([[1], gain]), np.append(0.2, e)
        given = -a[None], q[None], start, np.array([0.1]), looks, errors
        return -kalman.solve(*given, record["time"].values, values)["log_likelihood"]

    expected = minimize(misfit, model.values)
    guess = model.with_parameters(**{name: unknown(1) for name in model.parameters})
    fitted = enkbs.fit(guess, record, observe=["x", "y"])
    table = fitted.table
    assert (abs(table["estimate"] - expected.x) < 0.02 * table["std_error"]).all()
    assert fitted.log_likelihood == pytest.approx(-expected.fun, abs=0.01)
    again = enkbs.smooth(fitted.model, record, observe=["x", "y"])
    assert again["log_likelihood"] == pytest.approx(fitted.log_likelihood, abs=0.01)


def line(unit=1.0, **parameters):
    """A straight line, for which least squares has every answer."""
    time = np.arange(30.0)
    y = unit * (3 + 0.5 * time + np.random.default_rng(0).standard_normal(30))
    unknowns = {"level": unknown(0), "slope": unknown(0)} | parameters
    model = Model.from_equations(
        {"y": "slope"}, 0, unknowns, {"y": "level"}, measurements={"y": {"error": unit}}
    )
    return model, pd.DataFrame({"time": time, "y": y})


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_a_line_in_any_unit_and_the_spread_of_its_forecast(unit, tmp_path):
    model, record = line(unit)
    design = np.vander(record["time"], 2, increasing=True)
    covariance = np.linalg.inv(design.T @ design)
    fitted = enkbs.fit(model, record)
    np.testing.assert_allclose(fitted.table["estimate"], covariance @ design.T @ record["y"], 1e-4)
    np.testing.assert_allclose(fitted.history["covariance"] / unit**2, covariance, 1e-4)
    enkbs.save_model(fitted.model, tmp_path / "fitted.yaml")
    ahead = enkbs.smooth(tmp_path / "fitted.yaml", record, forecast=21, parameter_uncertainty=True)
    expected = np.sqrt([1, 50] @ covariance @ [1, 50])
    assert ahead["smoother_std"][-1, 0] / unit == pytest.approx(expected, rel=1e-3)


def test_a_frequency_is_found_among_its_local_optima():
    true = Model.from_equations(
        {"x": "v", "v": "-w^2*x"}, 0, {"w": 3}, {"x": 1, "v": 0}, measurements={"x": {"error": 0.2}}
    )
    record = enkbs.simulate(true, 30, 0.1, substeps=10_000)
    for guess in (1, 2, 5, 9):
        fitted = enkbs.fit(true.with_parameters(w=unknown(guess, min=0)), record, observe=["x"])
        assert fitted.table["estimate"]["w"] == pytest.approx(3, abs=0.005)


def test_a_vague_start_of_a_hidden_variable_does_not_swamp_annealing():
    true = Model.from_equations(
        {"x": "v", "v": "-w^2*x"}, 0, {"w": 3}, {"x": 1, "v": 0}, measurements={"x": {"error": 0.2}}
    )
    record = enkbs.simulate(true, 30, 0.1, substeps=10_000)
    guess = true.with_parameters(w=unknown(1, min=0)).with_initial({"v": {"mean": 0, "std": 100}})
    fitted = enkbs.fit(guess, record, observe=["x"])
    assert fitted.table["estimate"]["w"] == pytest.approx(3, abs=0.005)


@pytest.mark.parametrize("first", [1, 12])
def test_the_localization_follows_a_correlation_length_that_is_guessed_badly(first, monkeypatch):
    """With the members and the radius that suit the guess, the error is three times as large."""
    monkeypatch.setattr("enkbs.assimilation.choice.site_likelihood", lambda *_: None)

    def field(length, **parameters):
        return Model.from_equations(
            {"u": "-0.3*u"},
            {"u": {"std": 0.5, "length": length}},
            parameters,
            {"u": {"mean": 0, "std": 0.6, "length": length}},
            measurements={"u": {"error": 0.3}},
            grid={"x": {"size": 200, "ends": "periodic"}},
        )

    record = enkbs.simulate(field(4), 20, 1, substeps=20)
    row = enkbs.fit(field("l", l=unknown(first, min=0)), record).table.loc["l"]
    assert abs(row["estimate"] - 4) < 3 * row["std_error"] < 0.45


def test_an_estimate_on_a_bound_is_named_and_gets_its_profile():
    model, record = line(slope=unknown(2, min=0.55))
    with pytest.warns(EnkbsWarning, match="slope sits on a bound"):
        row = enkbs.fit(model, record).table.loc["slope"]
    best, covariance = np.polyfit(record["time"], record["y"], 1, cov="unscaled")
    upper = best[0] + np.sqrt((0.55 - best[0]) ** 2 + 1.96**2 * covariance[0, 0])
    assert [row["estimate"], row["lower"]] == pytest.approx([0.55, 0.55], abs=1e-5)
    assert row["upper"] - 0.55 == pytest.approx(upper - 0.55, rel=0.05)


def test_a_noise_that_is_absent_is_estimated_as_none():
    flow = 1000 + 100 * (-1) ** np.arange(100)
    with pytest.warns(EnkbsWarning, match="wander sits on a bound"):
        row = enkbs.fit(NILE, pd.DataFrame({"time": range(100), "flow": flow})).table.loc["wander"]
    assert row["estimate"] < 0.1
    assert 1 < row["upper"] < 20


def test_parameters_that_the_record_cannot_tell_apart_are_named():
    _, record = line()
    model = Model.from_equations(
        {"y": "a*b"},
        0,
        {name: unknown(1) for name in ("a", "b", "level", "idle")},
        {"y": "level"},
        measurements={"y": {"error": 1}},
    )
    with pytest.warns(EnkbsWarning) as caught:
        fitted = enkbs.fit(model, record)
    assert [str(warning.message).split(".")[0] for warning in caught] == [
        "The record does not depend on idle, so no estimate of it can be made",
        "The record cannot tell apart a, b",
    ]
    assert np.isinf(fitted.table["std_error"]).tolist() == [True, True, False, True]
    assert fitted.table["std_error"]["level"] == pytest.approx(0.356, abs=0.002)
    with pytest.raises(InputError, match="no covariance"):
        enkbs.smooth(fitted.model, record, parameter_uncertainty=True)


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(EnkbsWarning, match="has not converged.*Raise `iterations`"):
        fitted = enkbs.fit(LYNX_HARE, EXAMPLES / "lynx_hare.csv", iterations=2)
    assert not fitted.converged
    assert fitted.history.sizes["iteration"] <= 3
    assert "Stopped without converging" in of_fit(fitted)


def test_a_trial_that_diverges_is_only_a_rejected_step():
    model = Model.from_equations(
        {"x": "a*x^2"}, 0, {"a": 0.9}, {"x": 1}, measurements={"x": {"error": 0.01}}
    )
    time = np.linspace(0, 1, 11)
    record = pd.DataFrame({"time": time, "x": 1 / (1 - 0.9 * time) + 0.01 * (-1) ** np.arange(11)})
    assert enkbs.fit(model.with_parameters(a=unknown(0.01)), record).table["estimate"][
        "a"
    ] == pytest.approx(0.9, abs=1e-3)


def test_several_records_share_their_parameters(tmp_path):
    true = Model.from_equations({"x": "-a*x"}, "q", {"a": 0.5, "q": 1})
    runs = [
        enkbs.simulate(true, 100, 0.5, seed, substeps=50)["state"][:, 0].to_series().rename("x")
        for seed in range(4)
    ]
    guess = true.with_parameters(a=unknown(2), q=unknown(3))
    together = enkbs.fit(guess, runs, threads=2)
    pd.concat(runs, keys=list("ABCD"), names=["patient"]).to_csv(tmp_path / "all.csv")
    stacked = enkbs.fit(guess, tmp_path / "all.csv", run_column="patient")
    xr.testing.assert_allclose(stacked.history, together.history, rtol=1e-6)
    before, after = (
        np.concatenate([run.values[part] for run in runs]) for part in (slice(-1), slice(1, None))
    )
    a = -2 * np.log(before @ after / (before @ before))
    assert together.table["estimate"]["a"] == pytest.approx(a, rel=2e-3)
    assert "804 values in 4 record(s)" in of_fit(together)
    assert len(enkbs.plot(together).axes[0].lines) == 8
    with pytest.raises(InputError, match=r"duplicate.*`run_column`"):
        enkbs.fit(guess, tmp_path / "all.csv")


def test_a_function_model_with_an_input():
    def drift(state, t, u, gain, decay):
        return gain * u - decay * state

    options = {"measurements": {"x": {"error": 0.05}}, "inputs": {"u": "hold"}}
    true = Model.from_function("x", drift, 0.05, {"decay": 0.3, "gain": 2}, **options)
    pulses = pd.DataFrame({"time": [0, 5, 12, 20], "u": [1, 0, 2, 0]})
    record = enkbs.simulate(true, 30, 0.25, inputs=pulses, substeps=100)
    table = enkbs.fit(true.with_parameters(decay=unknown(3), gain=unknown(0)), record).table
    assert (abs(table["estimate"] - true.values) < 3 * table["std_error"]).all()
    assert (table["std_error"] < 0.02 * true.values).all()


def test_enso_forecasts_beat_persistence():
    data = pd.read_csv(EXAMPLES / "enso_monthly.csv", index_col="date", parse_dates=True)
    model = enkbs.fit(EXAMPLES / "enso_guess.yaml", data[:"1999"]).model
    ends = data["1999-12":"2019-06"].index[::3]
    ahead = [
        enkbs.smooth(model, data[:end][-2:], forecast=6, filter_only=True)["filter_mean"][-1, 0]
        for end in ends
    ]
    now, then = data["T_E"][ends].values, data["T_E"].shift(-6)[ends].values
    assert np.std(ahead - then) < 0.9 * np.std(now - then)


@pytest.mark.parametrize(
    ("parameter", "cause"),
    [
        (1, "no unknown parameter"),
        ({"min": 0}, "needs a `guess`"),
        ({"guess": -1, "min": 0}, "outside its min and max"),
        ({"guess": 1, "low": 0}, "no part of a called 'low'"),
        ({"guess": 1}, "leaves no doubt of y at t = 1.*unknown parameter"),
    ],
)
def test_what_cannot_be_fitted_is_named(parameter, cause):
    with pytest.raises(InputError, match=cause):
        enkbs.fit(Model.from_equations({"y": "a"}, 0, {"a": parameter}), line()[1])


def test_a_covariance_that_no_longer_fits_its_model_is_refused(tmp_path):
    enkbs.save_model(enkbs.fit(*line()).model, tmp_path / "fitted.yaml")
    text = (tmp_path / "fitted.yaml").read_text()
    (tmp_path / "fitted.yaml").write_text(
        text.replace("parameters:", "parameters:\n  b: {guess: 1}")
    )
    with pytest.raises(InputError, match="covariance has rows for level, slope, but"):
        enkbs.load_model(tmp_path / "fitted.yaml")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(0.54031, 0.0551, "0.540 ± 0.055"), (12345.6, 230, "12350 ± 230"), (-1e-3, 2, "0.0 ± 2.0"),
     (1.23456e-12, 4.1e-15, "1.2346e-12 ± 4.1e-15"), (2, np.inf, "2 ± inf")],
)  # fmt: skip
def test_numbers_are_rounded_to_their_errors(value, error, text):
    assert plus_minus(value, error) == text


def test_a_variable_may_be_given_exactly_and_measured_too():
    def model(k):
        sensor = {"y": {"value": "x", "error": 0.3}}
        return enkbs.Model.from_equations({"x": "-k*x"}, 1, {"k": k}, measurements=sensor)

    path = enkbs.simulate(model(0.2), 600, 1, substeps=30)
    found = enkbs.fit(model({"guess": 0.4}), path).table.loc["k"]
    x = path["state"].values[:, 0]
    assert found["estimate"] == pytest.approx(-np.log(x[1:] @ x[:-1] / (x[:-1] @ x[:-1])), abs=0.02)
