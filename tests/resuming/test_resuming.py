"""A run that goes on from an earlier result is the unbroken run."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from step_functions import NAMES, SENSOR, own_noise

import enkbs
from enkbs import InputError, Model

pytestmark = pytest.mark.filterwarnings("ignore:.* contradict")

RANDOM = np.random.default_rng(0)
TIME = np.cumsum(RANDOM.integers(1, 4, 14)) / 10
RECORD = pd.DataFrame({"time": TIME, "y": RANDOM.standard_normal(14) / 3})
PAIR = {"a": "b - a*k", "b": "-b + sin(t)"}


def pair(k=1, noise=0.3, **equations):
    return Model.from_equations(PAIR | equations, noise, {"k": k}, measurements=SENSOR)


def require_unbroken(model, record, cuts, folder=None, close=1e-9, **options):
    """Only the first call is given the options."""
    whole = enkbs.smooth(model, record, **options)
    result = enkbs.smooth(model, record[: cuts[0]], **options)
    for start, stop in zip(cuts, [*cuts[1:], len(record)], strict=True):
        rows = record[start:stop]
        if folder:
            enkbs.write_artifact(result, result := folder / "end.nc")
            rows.to_csv(rows := folder / "new.csv", index=False)
        result = enkbs.smooth(model, rows, resume=result)
        same = whole.isel(time=slice(start, stop)).sel(variable=result["variable"])
        np.testing.assert_array_equal(result["time"], same["time"])
        keys = ["filter_mean", "filter_std"] + ["smoother_mean", "smoother_std"] * (
            stop == len(record)
        )
        for key in keys:
            np.testing.assert_allclose(result[key], same[key], atol=close)
    assert result["log_likelihood"] == pytest.approx(float(whole["log_likelihood"]), abs=10 * close)
    return result


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (pair(), {}),
        (pair(), {"method": "exact"}),
        (pair(a="b - a^3"), {"members": 11, "seed": 4, "inflation": 1.05}),
        (pair(a="b - a^3").with_coordinates([0, 1]), {"members": 5, "radius": 1}),
        (pair(noise=0).with_initial({"a": 1, "b": 0}), {}),
        (pair(k=1e7), {}),
        (Model.from_step(NAMES, own_noise, 0.1, measurements=SENSOR), {}),
    ],
)
def test_it_is_the_unbroken_run_to_rounding(model, options, tmp_path):
    require_unbroken(model, RECORD, [4, 5, 6, 10], tmp_path, **options)


def test_inputs_exact_values_and_truths_carry_over():
    equations = {"a": "b - a + u", "b": "v - b", "c": "a - c"}
    model = Model.from_equations(equations, 0.3, inputs={"u": "hold", "v": "linear"})
    record = RECORD.rename(columns={"y": "c"}).assign(a=9.0, b=np.sin(TIME), v=np.cos(TIME))
    record["u"] = [1, *[np.nan] * 6, -1, *[np.nan] * 6]
    record.loc[[3, 5], "b"] = np.nan
    result = require_unbroken(model, record, [4, 5, 6, 10], close=2e-3, observe=["b", "c"])
    assert result["variable"].values.tolist() == ["a"]
    assert result["values_used"].values.tolist() == [4, 4]


@pytest.mark.parametrize(
    ("unit", "dates"),
    [
        ("day", pd.date_range("2024-02-20", periods=14, freq="29h")),
        ("month", pd.date_range("2023-06-30", periods=14, freq="ME")),
        ("month", pd.date_range("2024-01-25", periods=14, freq="D")),
    ],
)
def test_dates_go_on_counting_from_the_first(unit, dates, tmp_path):
    model = Model.from_equations(PAIR, 0.3, {"k": 1}, time_unit=unit, measurements=SENSOR)
    require_unbroken(model, RECORD.assign(time=dates), [4, 5, 6, 10], tmp_path)


def test_another_calendar(tmp_path):
    model = Model.from_equations(PAIR, 0.3, {"k": 1}, time_unit="day", measurements=SENSOR)
    time = xr.date_range("2001-02-25", periods=14, calendar="360_day")
    record = xr.Dataset({"y": ("time", RECORD["y"])}, {"time": time})
    enkbs.write_artifact(enkbs.smooth(model, record.isel(time=slice(6))), tmp_path / "end.nc")
    result = enkbs.smooth(model, record.isel(time=slice(6, None)), resume=tmp_path / "end.nc")
    assert result["log_likelihood"] == pytest.approx(
        float(enkbs.smooth(model, record)["log_likelihood"])
    )


def test_it_goes_on_from_the_record_and_not_from_a_forecast():
    earlier = enkbs.smooth(pair(), RECORD[:6], forecast=5, thin=4, filter_only=True)
    result = enkbs.smooth(pair(), RECORD[6:], resume=earlier)
    whole = enkbs.smooth(pair(), RECORD)
    np.testing.assert_allclose(result["filter_mean"], whole["filter_mean"][6:], atol=1e-9)


def test_what_is_kept_does_not_grow_with_the_past():
    sizes = []
    for rows in (3, 3000):
        result = enkbs.smooth(pair(), pd.DataFrame({"time": np.arange(rows), "y": 0.1}))
        sizes.append(result.attrs["end_state"].size)
    assert sizes[0] == sizes[1]


def scaled(factor):
    return Model.from_step(NAMES, lambda s, t: factor * s, 0.1, 0.1, jit=False, measurements=SENSOR)


def test_a_function_is_known_by_its_code_and_its_numbers():
    earlier = enkbs.smooth(scaled(0.9), RECORD[:6])
    assert enkbs.smooth(scaled(0.9), RECORD[6:], resume=earlier).sizes["time"] == 8
    other = Model.from_step(NAMES, own_noise, 0.1, 0.1, measurements=SENSOR)
    for model in (scaled(0.8), other):
        with pytest.raises(InputError, match=r"differs in its equations\."):
            enkbs.smooth(model, RECORD[6:], resume=earlier)


@pytest.mark.parametrize(
    ("model", "rows", "options", "cause"),
    [
        (pair(k=2), RECORD[6:], {}, "differs in its parameters"),
        (pair(noise=1), RECORD[6:], {}, "differs in its noise"),
        (pair(a="b"), RECORD[6:], {}, "differs in its equations"),
        (pair(), RECORD[5:], {}, f"begin at t = {TIME[5]:g}, but the earlier record ran to"),
        (pair(), RECORD[6:], {"members": 20}, "members = 100, which cannot change"),
        (pair(), RECORD[6:], {"scheme": "paper"}, "cannot change"),
        (pair(), RECORD[6:7], {"thin": 2}, "none would be left"),
        (pair(), RECORD[6:], {"parameter_uncertainty": True}, "cannot be combined"),
        (pair(), RECORD[6:], {"resume": "result.csv"}, "has no members"),
        (pair(), RECORD[6:], {"resume": RECORD}, "not a DataFrame"),
        (pair(), RECORD[6:], {"resume": xr.Dataset()}, "cannot be resumed"),
    ],
)
def test_what_does_not_fit_the_earlier_result_is_named(model, rows, options, cause):
    earlier = enkbs.smooth(pair(), RECORD[:6])
    with pytest.raises(InputError, match=cause):
        enkbs.smooth(model, rows, **{"resume": earlier} | options)


def test_new_rows_in_other_units_are_refused():
    first = enkbs.smooth(pair(), RECORD[:6].rename(columns={"y": "y (K)"}))
    second = enkbs.smooth(pair(), RECORD[6:9], resume=first)
    with pytest.raises(InputError, match="earlier record gives y in 'K', but the new one in '°C'"):
        enkbs.smooth(pair(), RECORD[9:].rename(columns={"y": "y (°C)"}), resume=second)


def test_results_that_were_joined_do_not_pass_for_the_last():
    first = enkbs.smooth(pair(), RECORD[:6])
    second = enkbs.smooth(pair(), RECORD[6:9], resume=first)
    with pytest.raises(InputError, match="joined"):
        enkbs.smooth(pair(), RECORD[9:], resume=xr.concat([first, second], "time", data_vars="all"))


def test_the_command_resumes_a_python_model_in_another_process(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import enkbs, numpy as np\nMOVE = np.array([[0.9]])\n"
        "def step(state, t):\n    return np.tanh(MOVE @ state)\n"
        "def build():\n    sensor = {'y': {'value': lambda s: s[0] ** 3, 'error': 0.3}}\n"
        "    return enkbs.Model.from_step(['x'], step, 0.1, 0.3, jit=False, measurements=sensor)\n"
    )
    RECORD[:13].to_csv(tmp_path / "old.csv", index=False)
    RECORD[13:].to_csv(tmp_path / "new.csv", index=False)
    for arguments in ("old.csv -o old.nc", "new.csv --resume old.nc -o new.nc"):
        command = [sys.executable, "-m", "enkbs", "smooth", "mine.py:build", *arguments.split()]
        subprocess.run(command, cwd=tmp_path, check=True)
    whole = enkbs.smooth(f"{tmp_path}/mine.py:build", RECORD)
    found = enkbs.read_artifact(tmp_path / "new.nc")
    assert found["log_likelihood"] == pytest.approx(float(whole["log_likelihood"]), abs=1e-9)


def test_a_refusal_says_how_to_go_on(tmp_path):
    earlier = enkbs.smooth(pair(), RECORD[:6])
    earlier.to_netcdf(tmp_path / "plain.nc")
    with pytest.raises(InputError, match="write_artifact"):
        enkbs.smooth(pair(), RECORD[6:], resume=tmp_path / "plain.nc")
    with pytest.raises(InputError, match=r"keep_members=True.*filter_members.*initial"):
        enkbs.smooth(pair(k=2), RECORD[6:], resume=earlier)
