"""Measurements, inputs and forecasts as a user meets them, and the advice that comes with them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import ROOT
from scipy.stats import lognorm

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.cli.summaries import of_estimates

INFUSION = enkbs.load_model(ROOT / "examples/infusion.yaml")
DRIP = ROOT / "examples/infusion_drip.csv"
PAIR = {"y": "x - y", "x": "-0.5*x"}


def test_a_simulation_follows_its_inputs_and_draws_its_measurements():
    model = Model.from_equations(
        {"held": "u", "ramped": "v"},
        0,
        measurements={
            "held": {"error": "0.1*(1 + v)"},
            "big": {"value": "1 + held", "error": 0.2, "scale": "log"},
        },
        inputs={"u": "hold", "v": "linear"},
    )
    table = pd.DataFrame({"time": [0, 0.3, 1], "u": [1, 2, np.nan], "v": [0, np.nan, 4]})
    path = enkbs.simulate(model, 1, 1e-4, inputs=table, substeps=10)
    np.testing.assert_allclose(path["state"][-1], [1.7, 2], atol=3e-5)
    held, big = path["measurements"].values.T
    true = path["state"].values[:, 0]
    assert np.std((held - true) / (1 + 4 * path["time"].values)) == pytest.approx(0.1, rel=0.03)
    assert np.std(np.log(big / (1 + true))) == pytest.approx(0.2, rel=0.03)
    record = enkbs.read_observations(path, model)["state"]
    np.testing.assert_array_equal(record.sel(variable=["held", "held_true"]).T, [held, true])


def test_measurements_and_substeps_leave_a_path_as_it_is():
    plain = enkbs.simulate("dyad", 2, 0.001, 3, thin=10)
    measured = enkbs.dyad().with_measurements({"u": {"error": 1}})
    np.testing.assert_allclose(
        enkbs.simulate(measured, 2, 0.01, 3, substeps=10)["state"], plain["state"]
    )


@pytest.mark.parametrize(
    ("equations", "duration", "dt"), [({"x": "-x"}, 5, 0.5), ({"x": "y", "y": "-x"}, 100, 0.02)]
)
def test_a_coarse_simulation_is_told_how_many_substeps_mend_it(equations, duration, dt):
    model = Model.from_equations(equations, 0, initial={"x": 1})
    with pytest.warns(EnkbsWarning, match="too coarse") as caught:
        enkbs.simulate(model, duration, dt)
    substeps = int(str(caught[0].message).split("=")[-1].rstrip("`."))
    end = enkbs.simulate(model, duration, dt, substeps=substeps)["state"][-1, 0]
    assert end == pytest.approx(
        np.cos(duration) if "y" in equations else np.exp(-duration), rel=0.05
    )


def test_the_stated_uncertainty_of_a_dose_holds_over_many_patients():
    errors = []
    for seed in range(60):
        dose, blood = np.random.default_rng(seed).normal([10, 1], [2, 0.2])
        patient = INFUSION.with_initial({"gut": dose, "blood": blood})
        record = enkbs.simulate(patient, 24, 2, seed + 1000, inputs=DRIP, substeps=500)
        first = enkbs.smooth(INFUSION, record, observe=["assay"]).sel(variable="gut", time=0)
        errors.append(float((first["smoother_mean"] - dose) / first["smoother_std"]))
    assert abs(np.mean(errors)) < 0.4
    assert np.std(errors) == pytest.approx(1, abs=0.25)


def test_the_fitted_value_of_a_measurement():
    record = enkbs.simulate(INFUSION, 24, 2, inputs=DRIP, substeps=500)
    result = enkbs.smooth(INFUSION, record, observe=["assay"], every=0.5)
    blood = result.sel(variable="blood")
    for stage in ("filter", "smoother"):
        np.testing.assert_allclose(4 * result[f"{stage}_fitted"][:, 0], blood[f"{stage}_mean"])
        np.testing.assert_allclose(4 * result[f"{stage}_fitted_std"][:, 0], blood[f"{stage}_std"])
    assert [line.get_label() for line in enkbs.plot(result).axes[0].lines][-1] == "measured"


def test_the_likelihood_on_a_log_scale_is_that_of_the_values_as_recorded():
    entry = {"value": "x", "error": 0.3, "scale": "log"}
    model = Model.from_equations({"x": "-x"}, 0, initial={"x": 5}, measurements={"y": entry})
    time, values = np.array([0, 1, 2]), np.array([4, 2.5, 0.5])
    result = enkbs.smooth(model, pd.DataFrame({"time": time, "y": values}))
    expected = lognorm.logpdf(values, 0.3, scale=5 * np.exp(-time)).sum()
    assert result["log_likelihood"] == pytest.approx(expected)


def test_counts_with_the_error_of_a_poisson_variable():
    entry = {"value": "rate", "error": "sqrt(value)"}
    model = Model.from_equations(
        {"rate": "0.1*(6 - rate)"}, 1, initial={"rate": {"mean": 6, "std": 2}},
        measurements={"count": entry}, bounds={"rate": {"min": 0}},
    )  # fmt: skip
    rate = enkbs.simulate(model, 2000, 1, substeps=20)["state"].values[:, 0]
    counts = np.random.default_rng(0).poisson(rate)
    record = pd.DataFrame({"time": np.arange(2001), "count": counts, "rate": rate})
    with pytest.warns(enkbs.EnkbsWarning, match="distribution: poisson"):
        scores = enkbs.scores(enkbs.smooth(model, record, observe=["count"]))
    np.testing.assert_allclose(scores["spread"], scores["rmse"], rtol=0.1)


@pytest.mark.parametrize("jit", [True, False])
def test_a_function_model_takes_all_that_a_file_does(jit):
    def drift(state, t, drip, clearance=0.2, absorption=5.0):
        return -absorption * state[0], absorption * state[0] - clearance * state[1] + drip

    model = Model.from_function(
        ["gut", "blood"],
        drift,
        lambda state, t, drip: [0, 0.01 * drip * state[1]],
        {"absorption": 1},
        {"gut": {"mean": 10, "std": 2}, "blood": {"mean": 1, "std": 0.2}},
        jit=jit,
        measurements={"assay": {"value": "blood/4", "error": 0.1, "scale": "log"}},
        inputs={"drip": "hold"},
        bounds={"gut": {"min": 0}, "blood": {"min": 0}},
    )
    assert hasattr(model.drift.owner, "inspect_llvm") == jit
    record = enkbs.simulate(model, 24, 2, inputs=DRIP, substeps=100)
    ours, expected = (
        enkbs.smooth(m, record, observe=["assay"], members=20)["smoother_mean"]
        for m in (model, INFUSION)
    )
    np.testing.assert_allclose(ours, expected, rtol=0.1, atol=1e-6)


ANGLE = Model.from_equations(
    {"angle": "w", "w": "-0.1*(w - 1)"}, [0.05, 0.1], initial={"w": {"mean": 1}}
)


@pytest.mark.parametrize("scheme", ["robust", "paper"])
@pytest.mark.filterwarnings("ignore:The smoother differs")
def test_an_angle_that_wraps_is_named(scheme):
    record = enkbs.simulate(ANGLE, 15, 0.02)
    record["state"][:, 0] %= 2 * np.pi
    with pytest.warns(EnkbsWarning, match=r"wraps.*\{angle: \{wrap: 2\*pi\}\}"):
        enkbs.smooth(
            ANGLE.with_initial({"w": {"std": 0.2}}), record, observe=["angle"], scheme=scheme
        )


@pytest.mark.parametrize(
    ("value", "error"), [("angle", 0), ("angle", 0.1), ("atan2(sin(angle), cos(angle))", 0.1)]
)
def test_a_declared_angle_gives_what_the_unwrapped_record_does(value, error):
    model = ANGLE.with_initial({"angle": {"std": 0.2}})
    straight = model.with_measurements({"seen": {"value": "angle", "error": error}})
    wrapping = model.with_measurements({"seen": {"value": value, "error": error, "wrap": "2*pi"}})
    unwrapped = enkbs.simulate(straight, 30, 0.1)["measurements"][:, 0].to_series().rename("seen")
    expected = enkbs.smooth(straight, unwrapped)
    ours = enkbs.smooth(wrapping, (unwrapped + np.pi) % (2 * np.pi) - np.pi)
    np.testing.assert_allclose(ours["smoother_mean"], expected["smoother_mean"], atol=2e-3)


@pytest.mark.parametrize("scheme", ["robust", "paper"])
def test_measurement_error_is_recognised_and_its_size_given(scheme):
    true = Model.from_equations(PAIR, [0.2, 1], measurements={"y": {"error": 0.1}})
    record = enkbs.simulate(true, 30, 0.025)["measurements"][:, 0].to_series().rename("y")
    with pytest.warns(EnkbsWarning, match=r"look like measurement error.*error: 0\.(1|09|11)"):
        enkbs.smooth(true.with_measurements({}), record, scheme=scheme, filter_only=True)


def holed(record, rows):
    record = record.copy(deep=True)
    record["state"][rows, 0] = np.nan
    return record


FINE = enkbs.simulate(Model.from_equations(PAIR, [0.2, 1]), 6, 0.02)


@pytest.mark.parametrize("scheme", ["paper", "deterministic"])
@pytest.mark.parametrize(
    ("changes", "record", "cause"),
    [
        ({}, holed(FINE, slice(100, 200)), "y is missing for a time of 2"),
        ({}, holed(FINE, slice(1, None, 2)), "use only 0 of 151 values of y"),
        ({"noise": [0.2, 0]}, FINE, "x has next to no noise"),
        ({"measurements": {"y": {"error": 0.1}}}, FINE, "ignore the error of y"),
        ({"bounds": {"x": {"max": 9}}}, FINE, "ignore the bounds of x"),
    ],
)
def test_the_papers_schemes_point_to_the_default(scheme, changes, record, cause):
    model = Model.from_equations(PAIR, **{"noise": [0.2, 1]} | changes)
    with pytest.warns(EnkbsWarning) as caught:
        enkbs.smooth(model, record, observe=["y"], scheme=scheme)
    assert any(cause in str(w.message) and "default" in str(w.message) for w in caught)


@pytest.mark.parametrize("function", [enkbs.smooth, enkbs.sample])
@pytest.mark.filterwarnings("ignore:.*next to no noise")
def test_a_smoother_far_from_its_filter_is_a_warning(function):
    initial = {"g": {"mean": 10, "std": 0.5}}
    model = Model.from_equations({"y": "g - 0.2*y", "g": "-g"}, [0.5, 0], initial=initial)
    record = enkbs.simulate(model, 24, 0.1, substeps=10)
    with pytest.warns(EnkbsWarning, match="differs from the filter by far more.*in g at t = 0"):
        function(model, record, observe=["y"], scheme="paper")


@pytest.mark.parametrize("scheme", ["robust", "paper"])
@pytest.mark.filterwarnings("ignore:.*next to no noise")
def test_a_filter_that_blows_up_is_a_warning(scheme):
    model = Model.from_equations({"y": "-y", "x": "5*x"}, [0.2, 1])
    with pytest.warns(EnkbsWarning, match="blown up: in x"):
        enkbs.smooth(model, FINE, observe=["y"], scheme=scheme, filter_only=True)


@pytest.mark.filterwarnings("ignore:.*contradicts|The smoother differs")
def test_a_record_far_from_the_first_guess_is_a_warning():
    nile = enkbs.load_model(ROOT / "examples/nile.yaml").with_initial(
        {"level": {"mean": 0, "std": 1}}
    )
    with pytest.warns(EnkbsWarning, match=r"starts many standard deviations.*flow \(9\.11\)"):
        enkbs.smooth(nile, ROOT / "examples/nile.csv")


def test_a_record_that_a_model_without_noise_rules_out():
    model = Model.from_equations({"y": "x", "x": "0"}, 0)
    assert enkbs.smooth(model, pd.DataFrame({"t": [0, 1, 2], "y": [0, 2, 4]}))["smoother_mean"][
        0
    ] == pytest.approx(2)
    with pytest.warns(EnkbsWarning, match="no doubt of y at t = 2, yet the record differs by 1"):
        result = enkbs.smooth(model, pd.DataFrame({"t": [0, 1, 2], "y": [0, 2, 5]}))
    assert result["log_likelihood"] == -np.inf


def test_the_summary_counts_values_and_claims_no_more_than_was_checked():
    model = Model.from_equations(PAIR, [0.2, 1])
    summary = of_estimates(
        enkbs.smooth(model, holed(FINE, slice(200, None)), observe=["y"], forecast=1)
    )
    assert "Used 200 values; 101 were missing" in summary
    assert "From 4 on, this is a forecast" in summary
    assert "throughout" not in summary


def test_a_forecast_is_the_same_as_empty_rows():
    model = Model.from_equations(PAIR, [0.2, 1])
    asked = enkbs.smooth(model, FINE.isel(time=slice(251)), observe=["y"], forecast=1)
    empty = enkbs.smooth(model, holed(FINE, slice(251, None)), observe=["y"])
    xr.testing.assert_allclose(asked["smoother_std"], empty["smoother_std"])


@pytest.mark.parametrize(
    ("unit", "dates", "options", "expected"),
    [
        (
            "day",
            ["2024-02-27", "2024-02-28"],
            {"forecast": 1.5},
            ["2024-02-29", "2024-02-29 12:00"],
        ),
        ("month", ["2023-12-31", "2024-01-31"], {"forecast": 2}, ["2024-02-29", "2024-03-31"]),
        (
            "year",
            ["2020-07-01", "2021-07-01"],
            {"forecast": "24 months"},
            ["2022-07-01", "2023-07-01"],
        ),
        (
            "hour",
            ["2024-01-01", "2024-01-02"],
            {"every": "18 h"},
            ["2024-01-01 18:00", "2024-01-02"],
        ),
    ],
)
def test_added_rows_have_their_dates(unit, dates, options, expected):
    model = Model.from_equations({"y": "0"}, 1, time_unit=unit)
    result = enkbs.smooth(model, pd.DataFrame({"date": dates, "y": [0, 1]}), **options)
    assert list(result.indexes["time"][-2:]) == list(map(pd.Timestamp, expected))


def test_a_linear_input_that_runs_out_is_held_with_a_warning():
    model = Model.from_equations({"y": "u"}, 1, inputs={"u": "linear"})
    record = pd.DataFrame({"time": [0, 1], "y": [0, 1], "u": [0, 2]})
    with pytest.warns(EnkbsWarning, match="u ends at t = 1, so its last value is held until t = 4"):
        assert enkbs.smooth(model, record, forecast=3)["filter_mean"][-1, 0] == pytest.approx(7)


@pytest.mark.parametrize(
    ("sections", "columns", "options", "cause"),
    [
        ({"measurements": {"z": {"error": 1}}}, {}, {}, "z is not named after a variable"),
        ({"measurements": {"y": {}}}, {}, {}, "needs an `error`"),
        ({"measurements": {"y": 0.1}}, {}, {}, r"as, for example, \{error"),
        ({"measurements": {"y": {"eror": 1}}}, {}, {}, "Did you mean 'error'"),
        ({"measurements": {"y": {"error": -1}}}, {}, {}, "error of y must be finite and not neg"),
        ({"measurements": {"y": {"error": 1, "scale": "ln"}}}, {}, {}, "linear or log"),
        ({"measurements": {"y": {"error": 1, "scale": "log"}}}, {}, {}, "y is 0 at t = 0, but"),
        ({"measurements": {"y": {"value": "t", "error": 1}}}, {}, {}, "no variable in it"),
        ({"measurements": {"y": {"wrap": 0}}}, {}, {}, "positive period"),
        ({"inputs": {"u": "step"}}, {}, {}, "hold, linear or backfill, not 'step'"),
        ({"inputs": {"x": "hold"}}, {}, {}, "used twice"),
        ({"inputs": {"u": "hold"}}, {}, {}, "needs the input u"),
        ({"inputs": {"u": "hold"}, "noise": "u"}, {"u": [np.nan, 1]}, {}, "no value at the start"),
        ({"inputs": {"u": "hold"}}, {"u": [0, 1]}, {"scheme": "paper"}, "cannot take the input u"),
        ({"bounds": {"x": {"min": 1, "max": 0}}}, {}, {}, "less than its max"),
        ({"bounds": {"y": {"max": 0.5}}}, {}, {}, "y is 1 at t = 1, outside the bounds"),
        ({"noise": {"y": "sqrt(0.5 - t)", "x": 1}}, {}, {}, "noise of y is not finite at t = 1"),
        ({}, {"x": [0, 1]}, {}, "nothing to estimate"),
        ({}, {}, {"forecast": -1}, "forecast must be a length of time"),
        ({}, {}, {"forecast": "3 days"}, "needs a time_unit"),
        ({}, {}, {"every": 1e-12}, "the limit is"),
        ({"noise": "2 + sin(t)"}, {"time": [0, 1e12]}, {"members": 8}, r"From t = 0 to t = 1e\+12"),
    ],
)
def test_what_cannot_be_used_is_named(sections, columns, options, cause, monkeypatch):
    monkeypatch.setattr("enkbs.assimilation.forecast.adaptive.MAX_STEPS", 10**5)  # it fails sooner
    with pytest.raises(InputError, match=cause):
        model = Model.from_equations(PAIR, **{"noise": 1} | sections)
        enkbs.smooth(model, pd.DataFrame({"time": [0, 1], "y": [0, 1]} | columns), **options)


def test_the_new_sections_are_saved(tmp_path):
    model = INFUSION.with_measurements({"gut": {"error": "0.1*value + drip", "wrap": "2*pi"}})
    for original in (INFUSION, model):
        enkbs.save_model(original, tmp_path / "saved.yaml")
        saved = enkbs.load_model(tmp_path / "saved.yaml")
        for part in ("measurements", "inputs", "bounds"):
            assert getattr(saved, part) == getattr(original, part)
