"""Delays in continuous time. The cross-check has delayed inputs too, and delays in maps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.errors import quietly

TIME = np.arange(0, 3.01, 0.25)
SECTIONS = {
    "parameters": {"tau": 1},
    "initial": {"x": {"mean": 1, "std": 0.3}},
    "measurements": {"y": {"value": "x", "error": 0.1}},
}


def feedback(noise=0.1, equation="-delay(x, tau)", **changes):
    return Model.from_equations({"x": equation}, noise, **SECTIONS | changes)


def by_the_method_of_steps(time):
    """This solves dx/dt = −x(t − 1) from a past of 1, up to t = 3."""
    return 1 - time + np.maximum(time - 1, 0) ** 2 / 2 - np.maximum(time - 2, 0) ** 3 / 6


def means(result):
    return result["smoother_mean"].sel(variable="x").values


@pytest.fixture(scope="module")
def record():
    return enkbs.table(enkbs.simulate(feedback(), 20, 0.25, 1, substeps=100))[["time", "y"]]


def test_a_simulation_and_a_forecast_follow_the_closed_form():
    model = feedback(0, initial={"x": 1})
    path = enkbs.simulate(model, 3, 0.25, substeps=500)
    assert_allclose(path["state"].sel(variable="x"), by_the_method_of_steps(TIME), atol=1e-3)
    result = enkbs.smooth(model, {"time": [0], "y": [1.1]}, forecast=3, every=0.25)
    assert list(result["variable"].values) == ["x"]
    assert_allclose(means(result), by_the_method_of_steps(TIME), atol=1e-3)


def test_a_third_argument_gives_the_past():
    path = enkbs.simulate(feedback(0, "-delay(x, tau, 2)"), 1, 0.25, substeps=100)
    assert_allclose(path["state"].sel(variable="x"), 1 - 2 * TIME[:5], atol=1e-9)


def test_the_smoother_agrees_with_a_fine_map_whose_delay_is_exact(record):
    sections = SECTIONS | {"initial": {"x": 1}}
    fine = Model.from_map({"x": "x - delay(x, 40)/40"}, 1 / 40, 0.1 / 40**0.5, **sections)
    expected = enkbs.smooth(fine, record, members=200)
    result = enkbs.smooth(feedback(**sections), record)
    assert (
        np.abs((means(result) - means(expected))[1:] / expected["smoother_std"][1:, 0]).max() < 0.2
    )
    assert_allclose(result["smoother_std"], expected["smoother_std"], rtol=0.05, atol=1e-9)


def test_a_measurement_may_be_late():
    late = {"y": {"value": "delay(x, tau)", "error": 0.01}}
    values = 1.4 * np.exp(-0.5 * (TIME[4:] - 1))
    result = enkbs.smooth(
        feedback(0, "-x/2", measurements=late, start=0), {"time": TIME[4:], "y": values}
    )
    assert_allclose(means(result), 1.4 * np.exp(-0.5 * result["time"]), atol=0.01)


def test_a_run_resumes_with_its_past(record):
    later = enkbs.smooth(feedback(), record[30:], resume=enkbs.smooth(feedback(), record[:30]))
    assert_allclose(means(later), means(enkbs.smooth(feedback(), record))[30:], atol=1e-6)


def test_a_run_resumes_with_the_past_of_a_delayed_input(record):
    model = feedback(equation="delay(u, tau) - x", inputs={"u": "hold"})
    table = record.assign(u=np.sin(record["time"]), y=np.nan)
    table.loc[[0, 40], "y"] = 1.0, 0.5
    later = enkbs.smooth(model, table[30:], resume=enkbs.smooth(model, table[:30]))
    assert_allclose(means(later), means(enkbs.smooth(model, table))[30:], atol=1e-6)


def test_a_python_drift_takes_a_delay_by_the_name_of_its_definition(record):
    model = Model.from_function(
        ["x"], lambda s, t, old: -old + 0 * s, 0.1, definitions={"old": "delay(x, tau)"}, **SECTIONS
    )
    expected = means(enkbs.smooth(feedback(), record[:20]))
    assert_allclose(means(enkbs.smooth(model, record[:20])), expected, atol=1e-3)


def test_a_fit_finds_the_lag_and_its_file_keeps_the_delay(record, tmp_path):
    fitted = enkbs.fit(feedback(parameters={"tau": {"guess": 0.7, "min": 0}}), record)
    row = fitted.table.loc["tau"]
    assert abs(row["estimate"] - 1) < 3 * row["std_error"] < 0.5
    enkbs.save_model(fitted.model, tmp_path / "fitted.yaml")
    again = enkbs.smooth(tmp_path / "fitted.yaml", record)
    assert float(again["log_likelihood"]) == pytest.approx(fitted.log_likelihood, abs=0.2)


def test_the_hidden_past_stays_out_of_every_result(record):
    result = enkbs.smooth(feedback(), record, quantiles=[0.5], keep_members=True, forecast=1)
    assert list(result["variable"].values) == ["x"]
    assert list(enkbs.causal_influence(feedback(), record, causes=["x"])["variable"].values) == [
        "x"
    ]
    scores = enkbs.verify(feedback(), record, lead=0.5).table.set_index("method")
    assert scores.loc["model", "rmse"] < 0.2


def test_a_past_too_rough_to_hold_draws_a_warning():
    model = Model.from_equations(
        {"x": "40*cos(40*t)"},
        0,
        initial={"x": 0},
        measurements={"y": {"value": "delay(x, 5)", "error": 0.05}},
    )
    record = enkbs.simulate(model, 12, 0.1, substeps=1000)
    with pytest.warns(EnkbsWarning) as caught:
        enkbs.smooth(model, record, observe=["y"], check=False)
    assert "too few to hold the past" in str(caught[0].message)


def test_a_backfilled_input_holds_over_the_interval_that_ends_at_its_row():
    model = Model.from_equations({"x": "u"}, 0, initial={"x": 0}, inputs={"u": "backfill"})
    inputs = pd.DataFrame({"time": [0, 1, 2, 3], "u": [9, 1, 0, 4]})
    path = enkbs.simulate(model, 3, 1, inputs=inputs, substeps=10)
    assert_allclose(path["state"].sel(variable="x"), [0, 1, 1, 5], atol=1e-9)


@pytest.mark.parametrize(
    ("equation", "changes", "message"),
    [
        ("delay(x, -1)", {}, "must be 0 or more"),
        ("delay(x, tau)", {"parameters": {"tau": -2}}, "must be 0 or more"),
        ("delay(x, x)", {}, "may read only parameters"),
        ("delay(delay(x, 1), 1)", {}, "a delay within a delay"),
        ("delay(tau, 1)", {}, "must have a variable in it"),
        ("delay(x, 1)", {"grid": {"i": {"size": 4}}}, "on a grid cannot have a delay"),
        ("-x", {"initial": {"x": "delay(x, 1)"}}, "delay"),
    ],
)
def test_an_impossible_delay_is_refused(equation, changes, message):
    with pytest.raises(InputError, match=message):
        feedback(equation=equation, **changes)


def test_what_cannot_take_a_delay_says_so(record):
    with pytest.raises(InputError, match="delay"):
        enkbs.smooth(feedback(), record, scheme="paper")
    with pytest.raises(InputError, match="delay"):
        enkbs.causal_graph(record, model=feedback())
    with pytest.raises(InputError, match="must be 0 or more"):
        enkbs.smooth(feedback().with_parameters(tau=-1), record)


def dosed(**sections):
    """A dose reaches b only after the lag."""
    equations = {"g": "-g", "b": "delay(g, 2.5, 0) - b"}
    start, events = {"g": 0, "b": 0}, {"dose": {"g": "g + dose"}}
    return Model.from_equations(equations, 0, initial=start, events=events, **sections)


def test_a_forecast_gets_the_memory_that_a_dose_needs():
    model = dosed(measurements={"y": {"value": "b", "error": 0.05}})
    record = {"time": [0, 1], "y": [0.05, -0.05], "dose": [np.nan, 10]}
    with quietly():
        result = enkbs.smooth(model, record, forecast=8, every=1)
    since = np.maximum(result["time"] - 3.5, 0)
    found = result["smoother_mean"].sel(variable="b")
    assert_allclose(found, 10 * since * np.exp(-since), atol=0.06)

    with quietly():
        earlier = enkbs.smooth(model, record)
    with pytest.warns(EnkbsWarning, match="resumed run cannot check"):
        enkbs.smooth(model, {"time": [2], "y": [0.05], "dose": [np.nan]}, resume=earlier)
