"""Events. The cross-check compares the filter and the smoother with a Kalman smoother as well."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import enkbs
from enkbs import EnkbsWarning, InputError, Model

NAN = np.nan
SECTIONS = {
    "parameters": {"k": 0.3},
    "initial": {"x": {"mean": 1, "std": 0.5}},
    "measurements": {"y": {"value": "x", "error": 0.2}},
    "events": {"dose": {"x": "x + dose"}},
}
RECORD = pd.DataFrame(
    {
        "time": np.arange(8.0),
        "y": [1.2, 0.7, 4.1, 3.0, 2.4, 3.2, 2.1, 1.7],
        "dose": [NAN, 5, NAN, NAN, 2, NAN, NAN, NAN],
    }
)


def dosed(noise=0.2, **changes):
    return Model.from_equations({"x": "-k*x"}, noise, **SECTIONS | changes)


def response_to_doses(time):
    return sum(
        np.where(time > at, size * np.exp(-0.3 * (time - at)), 0) for at, size in ((1, 5), (4, 2))
    )


def means(result, stage="smoother"):
    return result[f"{stage}_mean"].sel(variable="x").values


def test_a_simulation_shows_an_event_from_the_next_row_on():
    path = enkbs.simulate(dosed(0), 7, 1, inputs=RECORD[["time", "dose"]], substeps=2000)
    time = path["time"].values
    expected = np.exp(-0.3 * time) + response_to_doses(time)
    assert_allclose(path["state"].sel(variable="x"), expected, rtol=1e-3)
    assert_allclose(enkbs.table(path)["dose"], RECORD["dose"])


def test_doses_shift_a_linear_estimate_by_their_response():
    response = response_to_doses(RECORD["time"].values)
    without = enkbs.smooth(
        dosed(events=None), {"time": RECORD["time"], "y": RECORD["y"] - response}
    )
    result = enkbs.smooth(dosed(), RECORD)
    assert_allclose(means(result), means(without) + response, atol=2e-3)
    assert_allclose(result["smoother_std"], without["smoother_std"], rtol=5e-3)


def test_nothing_is_learnt_across_an_event_that_erases_the_variable():
    model = dosed(events={"dose": {"x": "dose"}})
    whole, first = enkbs.smooth(model, RECORD[:5]), enkbs.smooth(model, RECORD[:2])
    assert_allclose(means(whole)[:2], means(first), atol=2e-3)
    assert_allclose(whole["smoother_std"][:2], first["smoother_std"], rtol=5e-3)


def test_an_event_reads_the_state_from_before_it():
    model = Model.from_equations(
        {"a": 0, "b": 0}, 0, initial={"a": 1, "b": 2}, events={"swap": {"a": "b", "b": "a"}}
    )
    path = enkbs.simulate(model, 1, 1, inputs={"time": [0], "swap": [0]})
    assert path["state"].values.tolist() == [[1, 2], [2, 1]]


def test_a_table_of_doses_may_be_a_file_of_its_own():
    apart = enkbs.smooth(dosed(), RECORD[["time", "y"]], inputs=RECORD[["time", "dose"]].dropna())
    assert_allclose(means(apart), means(enkbs.smooth(dosed(), RECORD)))


@pytest.mark.parametrize("split", [2, 3])
def test_a_resumed_run_applies_an_event_of_the_last_row_once(split):
    later = enkbs.smooth(dosed(), RECORD[split:], resume=enkbs.smooth(dosed(), RECORD[:split]))
    assert_allclose(means(later), means(enkbs.smooth(dosed(), RECORD))[split:], atol=1e-9)


def test_python_models_and_particles_agree_with_the_equations():
    expected = means(enkbs.smooth(dosed(), RECORD))
    drift = Model.from_function(["x"], lambda s, t, k: -k * s, 0.2, jit=False, **SECTIONS)
    noise = 0.2 * np.sqrt(-np.expm1(-0.6) / 0.6)
    step = Model.from_step(["x"], lambda s, t, k: np.exp(-k) * s, 1, noise, jit=False, **SECTIONS)
    for model in (drift, step):
        assert_allclose(means(enkbs.smooth(model, RECORD)), expected, atol=3e-3)
    assert_allclose(means(enkbs.smooth(dosed(), RECORD, method="particles")), expected, atol=0.03)


def test_an_event_on_a_grid_may_depend_on_the_position():
    model = Model.from_equations(
        {"u": 0},
        0,
        initial={"u": 1},
        measurements={"u": {"error": 1}},
        grid={"x": {"size": 4, "ends": "periodic"}},
        events={"spill": {"u": "u + spill*x"}},
    )
    record = {"time": [0, 1], "x": [0, 0], "u": [1.8, 0.1], "spill": [2, NAN]}
    assert_allclose(enkbs.smooth(model, record)["filter_mean"][1, 0], [1, 3, 5, 7])


def test_forecasts_and_causality_allow_for_the_events():
    model = Model.from_equations(
        {"x": "-k*x", "z": "x - z"},
        0.2,
        **SECTIONS | {"measurements": {"y": {"value": "z", "error": 0.2}}},
    )
    doses = pd.DataFrame({"time": np.arange(2, 100, 5.0), "dose": 20.0})
    record = enkbs.table(enkbs.simulate(model, 100, 0.5, 1, inputs=doses, substeps=200))
    record = record[["time", "y", "dose"]]
    assert enkbs.verify(model, record).table.query("method == 'model'")["rmse"].max() < 0.4
    # A known dose carries no information, so the influence is as small as without any.
    assert float(enkbs.causal_influence(model, record)["aci"].mean()) < 0.5


def test_a_model_file_keeps_the_events(tmp_path):
    enkbs.save_model(dosed(), tmp_path / "model.yaml")
    again = enkbs.smooth(tmp_path / "model.yaml", RECORD)
    assert_allclose(means(again), means(enkbs.smooth(dosed(), RECORD)))


def test_a_simulation_warns_of_an_event_that_its_rows_cannot_show():
    with pytest.warns(EnkbsWarning, match="dose"):
        enkbs.simulate(dosed(0), 2, 1, inputs={"time": [0.5], "dose": [1]}, substeps=100)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"events": {"dose": {"z": "dose"}}}, "variable for the event dose to change, called 'z'"),
        ({"events": {"dose": "x + dose"}}, "must give the new value of a variable"),
        ({"inputs": {"dose": "hold"}}, "leave it out of `inputs`"),
        ({"measurements": {"y": {"value": "x + dose", "error": 1}}}, "'dose' is not a variable"),
    ],
)
def test_a_bad_event_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        dosed(**changes)


def test_doses_that_would_be_lost_are_refused():
    with pytest.raises(InputError, match="before"):
        enkbs.smooth(dosed(), RECORD[["time", "y"]], inputs={"time": [-1], "dose": [1]})
    with pytest.raises(InputError, match="dose"):
        enkbs.smooth(dosed(), pd.concat([RECORD, RECORD[1:2].assign(y=0.9)]))
    with pytest.raises(InputError, match="dose"):
        enkbs.smooth(dosed(), RECORD[["time", "y"]])
    with pytest.raises(InputError, match="event"):
        enkbs.smooth(dosed(), RECORD, scheme="paper")
