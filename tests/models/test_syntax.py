"""Definitions, switches, a start, and the other ways in which a model is written down."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import curve_fit
from test_model import value

import enkbs
from enkbs import InputError, Model
from enkbs.cli.summaries import of_estimates
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import parse

quiet = pytest.mark.filterwarnings("ignore:The record contradicts")
DECAY = "equations: {x: -x}\nnoise: 0\ninitial: {x: 8}\nmeasurements: {y: {value: x, error: 9}}\n"


@pytest.fixture
def load(tmp_path):
    def from_text(text):
        (tmp_path / "model.yaml").write_text(text)
        return enkbs.load_model(tmp_path / "model.yaml")

    return from_text


def saved_again(model, folder):
    enkbs.save_model(model, folder / "saved.yaml")
    return enkbs.load_model(folder / "saved.yaml")


def test_definitions_stand_anywhere_and_follow_their_parameters(load, tmp_path):
    defined = load(
        "equations: {x: -k*x, z: total - z}\n"
        "definitions: {k: twice/2/half_life, twice: 2*log(2), total: x + z}\n"
        "noise: {x: k/10, z: 0}\nparameters: {half_life: 1}\ninitial: {x: {mean: twice, std: k}}\n"
        "measurements: {total: {error: k}}\n"
    )
    k = "(2*log(2)/2/3)"
    plain = Model.from_equations(
        {"x": f"-{k}*x", "z": "(x + z) - z"},
        {"x": f"{k}/10", "z": 0},
        initial={"x": {"mean": "2*log(2)", "std": k}},
        measurements={"total": {"value": "x + z", "error": k}},
    )
    record = pd.DataFrame({"time": [0, 1, 2], "total": [1, 2, 3]})
    model = saved_again(defined, tmp_path).with_parameters(half_life=3)
    xr.testing.assert_allclose(enkbs.smooth(model, record), enkbs.smooth(plain, record))


def test_discovery_takes_a_definition_and_a_switch_as_terms(tmp_path):
    truth = Model.from_equations({"x": "2*(x < 0) - sin(x) - x"}, 1)
    path = enkbs.simulate(truth, 400, 0.02, substeps=10)
    guess = Model.from_equations(
        {"x": "-a*x"}, 1, {"a": 1}, definitions={"wave": "sin(x)", "idle": "2*a"}
    )
    found = enkbs.discover(guess, path, library=["x", "wave", "where(x < 0, 1, 0)"])
    rates = saved_again(found.model, tmp_path).drift.at(0, np.array([[-1.0, 1]]), np.zeros(0))
    np.testing.assert_allclose(rates[0], [3.84, -1.84], atol=0.5)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("x > 0", lambda x: x > 0),
        ("x >= 0", lambda x: x >= 0),
        ("x == 0.3", lambda x: x == 0.3),
        ("x != 0", lambda x: x != 0),
        ("1 + x ≤ 2*0.65", lambda x: x <= 0.3),
        ("0 < x < 0.8", lambda x: (x > 0) & (x < 0.8)),
        ("-1 < 2*x < 1 <= 4*x", lambda x: x == 0.3),
        ("where(x > 0, log(x), -x)", lambda x: np.where(x > 0, np.log(x), -x)),
        ("where(sqrt(x) > 0.6, 1, 2)", lambda x: np.where(x < 0, np.nan, 2 - (x > 0.36))),
    ],
)
def test_switches_agree_with_numpy(text, function):
    x = np.array([0.3, 0.7, -0.4, 0.0, 0.9])
    with np.errstate(all="ignore"):
        expected = function(x).astype(float)
    np.testing.assert_allclose(value(text), expected)
    np.testing.assert_allclose(value_of(parse(text, ["x"], "It"), {"x": x}), expected)


@quiet
@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(
    ("pulse", "area"), [("3.3 < t < 3.300001", 1e-6), ("t - floor(t) < 0.002", 0.02)]
)
def test_a_pulse_far_shorter_than_a_row_is_not_missed(pulse, area, noise):
    sensor = {"y": {"value": "x", "error": 1e3}}
    model = Model.from_equations(
        {"x": f"({pulse})/{area}"}, noise, None, {"x": 0}, measurements=sensor
    )
    result = enkbs.smooth(model, pd.DataFrame({"time": [0.5, 10.5], "y": 0}))
    assert result["filter_mean"][-1, 0] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("condition", ["t < at", "clock < at", "in Python"])
def test_the_time_of_a_switch_is_fitted_with_its_error(condition):
    def curve(t, at, fall):
        return np.exp(0.3 * np.minimum(t, at) - fall * np.maximum(t - at, 0))

    time = np.arange(15.0)
    values = curve(time, 6.4, 0.2) + 0.1 * np.random.default_rng(0).standard_normal(15)
    best, covariance = curve_fit(curve, time, values, [6.4, 0.2], np.full(15, 0.1), True)
    rest = 0, {"at": {"guess": 4.5}, "fall": {"guess": 0.1}}, {"x": 1, "clock": 0}
    if condition == "in Python":
        model = Model.from_function(
            ["x", "clock"], lambda s, t, at, fall: (0.3 if t < at else -fall) * s, *rest
        )
    else:
        model = Model.from_equations({"x": f"where({condition}, 0.3, -fall)*x", "clock": 1}, *rest)
    model = model.with_measurements({"x": {"error": 0.1}})
    table = enkbs.fit(model, pd.DataFrame({"time": time, "x": values})).table
    errors = np.sqrt(covariance.diagonal())
    assert (abs(table["estimate"] - best) < 0.05 * errors).all()
    np.testing.assert_allclose(table["std_error"], errors, rtol=0.02)


@quiet
@pytest.mark.parametrize(
    ("start", "times"),
    [
        ("start: -1", [1, 2]),
        ("start: 2024-02-28\ntime_unit: day", ["2024-03-01", "2024-03-02"]),
        (
            "start: 2024-03-01 12:00+02:00\ntime_unit: hour",
            ["2024-03-01T12:00Z", "2024-03-01T13:00Z"],
        ),
        ("start: 2023-12\ntime_unit: month", ["2024-02-01", "2024-03-01"]),
        ("start: -2\ntime_unit: month", ["2024-02-01", "2024-03-01"]),
    ],
)
def test_initial_holds_at_the_start(start, times, load, tmp_path):
    model = saved_again(load(DECAY + start), tmp_path)
    result = enkbs.smooth(model, pd.DataFrame({"time": times, "y": 1}))
    np.testing.assert_allclose(result["smoother_mean"][:, 0], 8 * np.exp([0, -2, -3]), 1e-6)
    assert result["values_missing"] == 0 and "time_note" not in result.attrs
    assert (np.diff(result["time"]).astype(float) > 0).all()


@quiet
def test_a_simulation_from_a_date_can_be_smoothed(load):
    model = load(DECAY + "start: 2024-02-28\ntime_unit: day")
    path = enkbs.simulate(model, 2, 1, substeps=1000)
    assert str(path["time"].values[-1]).startswith("2024-03-01")
    result = enkbs.smooth(model, path, observe=["y"])
    np.testing.assert_allclose(result["smoother_mean"], path["state"], 2e-3)


@quiet
@pytest.mark.parametrize(
    ("text", "times", "note"),
    [
        (DECAY, [0, 1], None),
        (DECAY, [3, 4], "`initial` was put at the first row, t = 3."),
        (DECAY.replace("initial: {x: 8}", ""), [3, 4], None),
        (
            DECAY.replace("-x", "-t") + "time_unit: day",
            ["2024-03-01", "2024-03-02"],
            "days from 2024-03-01",
        ),
    ],
)
def test_doubt_of_the_start_is_noted(text, times, note, load):
    summary = of_estimates(enkbs.smooth(load(text), pd.DataFrame({"time": times, "y": 1})))
    assert note in summary if note else "initial" not in summary


def test_each_record_starts_from_its_own_input():
    model = Model.from_equations(
        {"x": "-x"},
        0,
        {"share": {"guess": 1}},
        {"x": "share*dose"},
        measurements={"x": {"error": 0.1}},
        inputs={"dose": "hold"},
        start=0,
    )
    time = np.array([1.0, 2.0])
    records = [
        pd.DataFrame({"time": time, "dose": d, "x": 0.7 * d * np.exp(-time)}) for d in (2, 9)
    ]
    with pytest.warns(enkbs.EnkbsWarning, match="contradicts"):
        fitted = enkbs.fit(model, records)
    assert fitted.model.parameters["share"] == pytest.approx(0.7, abs=1e-4)
    path = enkbs.simulate(fitted.model, 1, 0.01, inputs=pd.DataFrame({"time": [0], "dose": [10]}))
    assert path["state"][0, 0] == pytest.approx(7, abs=1e-3)


def test_an_input_of_a_measurement_is_needed_from_its_first_value():
    model = Model.from_equations(
        {"x": "-x"}, 1, measurements={"x": {"error": "s"}}, inputs={"s": "hold"}
    )
    record = pd.DataFrame({"time": [0, 1, 2], "x": [np.nan, 1, 0], "s": [np.nan, 1, 1]})
    xr.testing.assert_equal(enkbs.smooth(model, record), enkbs.smooth(model, record.assign(s=1)))
    with pytest.raises(InputError, match="s has no value at the first value of x, t = 0"):
        enkbs.smooth(model, record.assign(x=1))


@pytest.mark.parametrize("settings", [{}, {"radius": 1, "members": 10}])
@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda s: s[0] * s[1], "x1*x2"),
        (lambda s, F: s[0] / F, "x1/F"),
        (lambda s, t, **given: s[7] + t * given["F"], "x8 + t*F"),
    ],
)
def test_a_measurement_may_be_a_function(function, text, settings):
    models = [
        enkbs.lorenz96(12).with_measurements({"y": {"value": one, "error": "0.5 + abs(value)/9"}})
        for one in (function, text)
    ]
    paths = [enkbs.simulate(model, 0.2, 0.02, substeps=20) for model in models]
    xr.testing.assert_allclose(*paths)
    results = [enkbs.smooth(model, paths[0], observe=["y"], **settings) for model in models]
    xr.testing.assert_allclose(*results, rtol=1e-6)


@pytest.mark.parametrize(
    "written", [[[0.5], [-1], [0]], [["0.5*q"], ["-q"], [0]], lambda s, t: [[0.5], [-1], [0]]]
)
def test_a_noise_root_of_one_column_is_not_a_diagonal(written, tmp_path):
    sensor = {"y": {"value": "a", "error": 1}}
    start = dict.fromkeys("abc", 0)
    model = Model.from_function(
        "abc", lambda s, t: 0 * s, written, {"q": 1}, start, measurements=sensor
    )
    path = enkbs.simulate(model, 4, 1, seed=1)
    states = path["state"].values
    assert (
        states[:, 0].any()
        and np.allclose(states[:, 1], -2 * states[:, 0])
        and not states[:, 2].any()
    )
    result = enkbs.smooth(model, path, observe=["y"], members=6)
    np.testing.assert_allclose(result["smoother_mean"][:, 1], -2 * result["smoother_mean"][:, 0])
    assert result["filter_std"][1, 0] == pytest.approx(0.2**0.5)


@pytest.mark.parametrize(
    "initial",
    ["{mean: [1, 2], covariance: [[4, 1], [1, 1]]}", "{ensemble: [[1, 2, 4], [0, 3, 1]]}"],
)
def test_a_correlated_start_is_saved(initial, load, tmp_path):
    model = load(f"equations: {{a: b, b: -a}}\nnoise: 0\ninitial: {initial}")
    np.testing.assert_equal(saved_again(model, tmp_path).initial_joint, model.initial_joint)
    with pytest.raises(InputError, match="all of it or none"):
        model.with_initial({"a": 0})


DOUBLING = ", ".join(f"d{i + 1}: d{i} + d{i}" for i in range(60))


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("equations: {dx/dt: -x}\nnoise: 0", "write `x:` alone"),
        ("equations: {x': -x}\nnoise: 0", "write `x:` alone"),
        ("equations: {x'': -x}\nnoise: 0", "`x: x_rate`"),
        ("equations: {d2x/dt2: -x}\nnoise: 0", "`x: x_rate`"),
        ("equations: {x: -x'}\nnoise: 0", "a variable of its own"),
        ("equations: {x: max(x, 0), y: min(y, 0)}\nnoise: 0", "line 1: the comma .* quotes"),
        ("equations: {x: 0}\nnoise: [max(x, 0)]", "line 2: the comma .* quotes"),
        ("equations: {x: 1 if x > 0 else 0}\nnoise: 0", r"where\(condition"),
        ("equations:\n  x: if(x > 0, 1, 0)\nnoise: 0", r"where\(condition"),
        ("equations: {x: x > 0 and t > 1}\nnoise: 0", "multiply the conditions"),
        ("equations: {x: -x(t - 1)}\nnoise: 0", r"delay\(x, tau\)"),
        ("equations:\n  x: -x[t - 1]\nnoise: 0", r"delay\(x, tau\)"),
        ("equations: {x: -x}", "Write `noise: 0`"),
        ("equations: {x: a}\nnoise: 0\ndefinitions: {a: b, b: 1e3*a}", "circle: . uses . uses"),
        ("equations: {x: 0}\nnoise: 0\ndefinitions: {x: 1}", "is a variable"),
        ("equations: {x: 0}\nnoise: 0\nparameters: {a: 1, b: 2*a}", "under `definitions`"),
        ("equations: {x: 0}\nnoise: 0\ndefinitions: {a: x}\ninitial: {x: a}", "cannot depend on x"),
        (f"equations: {{x: 0}}\nnoise: 0\ndefinitions: {{d0: x, {DOUBLING}}}", "written out"),
        ("equations: {x: 0}\nnoise: 0\nstart: 2024-01-01", "needs a time_unit"),
        ("equations: {x: 0}\nnoise: 0\ntime_unit: day\nstart: 01/02/2024", "as 1999-12-31"),
        ("equations: {x: 0}\nnoise: 0\nstart: soon", "must be a finite number"),
        ("equations: {x: 0}\nnoise: [[1, 2]]", "at most as many columns"),
        ("equations: {x: 0}\nnoise: 0\ninitial: {mean: [0], covariance: [[-1]]}", "negative"),
        ("equations: {x: 0}\nnoise: 0\ninitial: {ensemble: [[1], [2]]}", r"shape is \(2, 1\)"),
    ],
)
def test_what_cannot_be_read_gets_its_remedy(text, remedy, load):
    with pytest.raises(InputError, match=remedy):
        load(text)


@pytest.mark.parametrize(
    ("start", "cause"),
    [("start: 1.5", "before the model's start"), ("start: 2024-01-01\ntime_unit: day", "numbers")],
)
def test_a_start_that_does_not_fit_the_record_is_refused(start, cause, load):
    with pytest.raises(InputError, match=cause):
        enkbs.smooth(load(DECAY + start), pd.DataFrame({"time": [1, 2], "y": 1}))


def test_the_shared_cases(shared):
    def files(case):
        return (shared / "cases/models" / case / name for name in ("model.yaml", "obs.csv"))

    late = enkbs.fit(*files("late_first_row")).table["estimate"]
    np.testing.assert_allclose(late[["k1", "k2"]], [5.926e-5, 2.963e-5], 2e-4)
    dose = enkbs.fit(*files("dose_in_initial"), run_column="Subject").table["estimate"]
    np.testing.assert_allclose(dose[["ka", "ke", "CL"]], [1.4907, 0.08012, 0.03884], 3e-4)
    result = enkbs.smooth(*files("error_input_at_start"))
    assert result["log_likelihood"] == pytest.approx(-190.96, abs=0.005)
