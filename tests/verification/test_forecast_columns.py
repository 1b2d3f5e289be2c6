"""The predicted values of columns, quantiles, and inputs from further files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import lognorm, nbinom, norm

import enkbs
from enkbs import InputError, Model

LEVELS = [0.025, 0.5, 0.975]
RECORD = pd.DataFrame({"time": [0, 1], "y": [4, np.nan]})


@pytest.mark.parametrize(
    ("measured", "distribution"),
    [
        ({"error": "0.1*value"}, norm(5, 0.5)),
        ({"error": 0.3, "scale": "log"}, lognorm(0.3, scale=5)),
        ({"distribution": "negative_binomial", "dispersion": 4}, nbinom(4, 4 / 9)),
    ],
)
def test_a_known_state_predicts_the_distribution_of_its_column(measured, distribution):
    model = Model.from_equations(
        {"x": 0}, 0, initial={"x": 5}, measurements={"y": {"value": "x", **measured}}
    )
    row = enkbs.table(enkbs.smooth(model, RECORD, quantiles=LEVELS, check=False)).iloc[-1]
    assert [row["y_predicted_mean"], row["y_predicted_std"]] == pytest.approx(
        [distribution.mean(), distribution.std()]
    )
    assert [row[f"y_q{p}"] for p in LEVELS] == pytest.approx(distribution.ppf(LEVELS), rel=0.01)


def test_a_linear_model_has_gaussian_quantiles():
    start = {"y": {"mean": 0, "std": 1}}
    model = Model.from_equations({"y": 0}, 1, initial=start, measurements={"y": {"error": 1}})
    row = enkbs.table(enkbs.smooth(model, RECORD, quantiles="0.975")).iloc[-1]
    assert row["y_q0.975"] == pytest.approx(norm(2, 1.5**0.5).ppf(0.975))
    assert row["y_predicted_q0.975"] == pytest.approx(norm(2, 2.5**0.5).ppf(0.975))


@pytest.mark.parametrize("thin", [1, 2])
def test_a_forecast_total_covers_each_interval(thin):
    total = {"y": {"value": "x*(1 + sin(2*pi*t))", "total": True, "error": 0.5}}
    model = Model.from_equations(
        {"x": 0}, 0, initial={"x": {"mean": 3, "std": 0.5}}, measurements=total
    )
    result = enkbs.smooth(
        model, pd.DataFrame({"time": [0, 1, 2], "y": [np.nan, 4, 4]}), forecast=4, thin=thin
    )
    last = result.isel(time=-1, observed=0)
    assert last["predicted_mean"].item() == pytest.approx(thin * 11 / 3, rel=1e-3)
    assert last["predicted_std"].item() == pytest.approx((thin**2 / 12 + 0.25) ** 0.5, rel=1e-3)


def test_an_epidemic_has_the_quantiles_of_a_particle_filter(shared):
    folder = shared / "cases" / "forecasts" / "epidemic"
    result = enkbs.smooth(
        folder / "model.yaml", folder / "obs.csv", forecast=28, quantiles=LEVELS, check=False
    )
    assert result["quantiles"].sel(variable="I")[-1].values == pytest.approx(
        [6.4, 29.5, 284], rel=0.15
    )
    assert result["predicted_quantiles"].min() >= 0 and "member" not in result.dims


def tank(**more):
    return Model.from_equations(
        {"x": "rain + pump"},
        0,
        initial={"x": 0},
        inputs={"rain": "hold", "pump": "linear"},
        measurements={"y": {"value": "x", "error": 1}},
        **more,
    )


@pytest.mark.filterwarnings("ignore:The record contradicts")  # it has no errors
@pytest.mark.parametrize("dated", [False, True])
def test_inputs_come_from_files_with_times_of_their_own(dated, run):
    tables = {
        "obs": {"time": [2, 4], "y": [0, 9]},
        "rain": {"time": [0, 3, 5, 20], "rain": [1, 2, 0, 7]},
        "pump": {"time": [0, 10], "pump": [0, 10]},
    }
    for name, table in tables.items():
        days = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["time"], "D")
        pd.DataFrame(table | ({"time": days} if dated else {})).to_csv(f"{name}.csv", index=False)
    enkbs.save_model(tank(time_unit="day"), "tank.yaml")
    files = "--inputs rain.csv --inputs pump.csv"
    run(f"smooth tank.yaml obs.csv {files} --forecast 4 -o out.csv")
    time = np.array([2, 3, 4, 5, 6, 8])
    expected = np.array([0, 1, 3, 5, 5, 5]) + (time**2 - 4) / 2
    np.testing.assert_allclose(pd.read_csv("out.csv")["x_smoother_mean"], expected, atol=1e-8)
    run(f"verify tank.yaml obs.csv {files} -o scores.csv")
    assert pd.read_csv("scores.csv")["rmse"][0] == pytest.approx(0, abs=1e-8)
    run(f"simulate tank.yaml {files} --duration 4 --dt 4 --substeps 4000 -o path.csv")
    assert pd.read_csv("path.csv")["x"].iloc[-1] == pytest.approx(13, abs=0.01)


@pytest.mark.filterwarnings("ignore:The record contradicts")
def test_a_gridded_input_joins_a_record_of_stations():
    model = tank(grid={"x_": {"size": 3}})
    pump = xr.DataArray([[0.0, 0, 0], [0, 10, 20]], {"time": [-1, 9], "x_": [0, 1, 2]}, name="pump")
    record = pd.DataFrame({"time": [0, 2], "x_": 0.5, "y": [0, 4], "rain": 1})
    result = enkbs.smooth(model, record, inputs=pump)
    np.testing.assert_allclose(result["smoother_mean"][-1, 0], [2, 6, 10], atol=1e-8)


def test_inputs_that_disagree_are_refused():
    record = RECORD.assign(rain=1, pump=0)
    with pytest.raises(InputError, match="rain is given twice"):
        enkbs.smooth(tank(), record, inputs=pd.DataFrame({"time": [0], "rain": 2}))
    with pytest.raises(InputError, match="none of the model's"):
        enkbs.smooth(tank(), record, inputs=RECORD)


@pytest.mark.filterwarnings("ignore:The record contradicts")
def test_each_file_may_have_some_of_the_renamed_columns(run):
    pd.DataFrame({"time": [0, 2], "level": [0, 8]}).to_csv("obs.csv", index=False)
    pd.DataFrame({"time": [0, 2], "mm": 1}).to_csv("rain.csv", index=False)
    pd.DataFrame({"time": [0, 2], "flow": 3}).to_csv("pump.csv", index=False)
    enkbs.save_model(tank(), "tank.yaml")
    names = "--column y=level --column rain=mm --column pump=flow"
    run(f"smooth tank.yaml obs.csv --inputs rain.csv --inputs pump.csv {names} -o out.csv")
    assert pd.read_csv("out.csv")["x_smoother_mean"].iloc[-1] == pytest.approx(8)


@pytest.mark.filterwarnings("ignore:The record contradicts")
@pytest.mark.parametrize(
    ("kind", "expected"),
    [("hold", 0.1 * 3 * 1 + 0.1 * 2 * 2), ("linear", 0.1 * (1 + 1.4 + 1.8 + 2.2 + 2.6))],
)
def test_a_step_function_reads_inputs_whose_times_fall_between_its_steps(kind, expected):
    given = {
        "initial": {"x": 0},
        "inputs": {"u": kind},
        "measurements": {"y": {"value": "x", "error": 1}},
    }
    model = Model.from_step(["x"], lambda state, t, u: state + 0.1 * u, 0.1, jit=False, **given)
    inputs = pd.DataFrame({"time": [0, 0.25, 0.75], "u": [1, 2, 4]})
    result = enkbs.smooth(model, pd.DataFrame({"time": [0, 0.5], "y": 0}), inputs=inputs)
    assert result["filter_mean"][-1].item() == pytest.approx(expected)
