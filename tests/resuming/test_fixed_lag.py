"""A fixed-lag estimate is that of the full smoother on the record up to `lag` times later."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import enkbs
from enkbs import InputError, Model

LAG = 3
GRID = {"x": {"size": 60, "ends": "periodic"}}


def oscillator(**options):
    measurements = {"x": {"error": 0.3}, "sum": {"value": "x + v", "error": 0.5}}
    options = {"measurements": measurements} | options
    return Model.from_equations({"x": "v", "v": "-x - v/5"}, {"x": 0, "v": 0.4}, **options)


def ring():
    names = [f"x{i}" for i in range(8)]
    equations = {name: f"{names[i - 1]} - 1.1*{name}" for i, name in enumerate(names)}
    model = Model.from_equations(
        equations, 0.4, measurements={n: {"error": 0.3} for n in names[::2]}
    )
    return model.with_coordinates(range(8), 8)


def carried(state, t):
    return 0.95 * np.roll(state, 1, axis=1)


def field():
    noise, seen = {"u": {"std": 0.3, "length": 2}}, {"u": {"error": 0.3}}
    return Model.from_step(
        ["u"], carried, 1, noise, None, {"u": 0}, jit=False, measurements=seen, grid=GRID
    )


def record_of(model, duration):
    table = enkbs.table(enkbs.simulate(model, duration, 1, 1, substeps=1 if model.step else 200))
    table = table[["time", *model.axes, *model.measurements]]
    return table.sample(frac=0.3, random_state=0).sort_index() if model.grid else table


CASES = {
    "global": (oscillator, {}),
    "named": (ring, {"members": 20, "radius": 2}),
    "grid": (field, {"members": 20, "radius": 5}),
}


@pytest.mark.parametrize("smoother", CASES)
def test_each_time_is_smoothed_by_so_many_later_ones(smoother):
    build, options = CASES[smoother]
    model, record = build(), record_of(build(), 9)
    lagged = enkbs.smooth(model, record, lag=LAG, keep_members=True, **options)
    assert lagged.attrs["lag"] == LAG
    for time in (0, 4, 6, 8):
        full = enkbs.smooth(
            model, record[record["time"] <= time + LAG], keep_members=True, **options
        )
        for key in (key for key in full if key.startswith("smoother") and "time" in full[key].dims):
            np.testing.assert_allclose(lagged[key][time], full[key][time], atol=1e-7, err_msg=key)
    longer = enkbs.smooth(model, record, lag=50, **options)
    np.testing.assert_allclose(longer["smoother_mean"], full["smoother_mean"], atol=1e-7)
    assert np.abs(longer["smoother_mean"] - lagged["smoother_mean"]).max() > 1e-3


def require_same_as_one_run(model, record, cuts, folder, **options):
    whole = enkbs.smooth(model, record, lag=LAG, **options)
    first, *others = (part for _, part in record.groupby(np.searchsorted(cuts, record["time"])))
    result = enkbs.smooth(model, first, lag=LAG, **options)
    for part in others:
        enkbs.write_artifact(result, folder / "earlier.nc")
        result = enkbs.smooth(model, part, resume=folder / "earlier.nc")
    assert result.sizes["time"] == others[-1]["time"].nunique() + LAG
    expected = whole.sel(time=result["time"])
    for key in ("filter_mean", "smoother_mean", "smoother_std", "log_likelihood"):
        np.testing.assert_allclose(result[key], expected[key], atol=1e-7, err_msg=key)


@pytest.mark.parametrize("smoother", CASES)
def test_a_resumed_run_revises_the_last_times(smoother, tmp_path):
    build, options = CASES[smoother]
    require_same_as_one_run(build(), record_of(build(), 12), [2, 7, 8], tmp_path, **options)


def test_the_revised_times_keep_their_dates_inputs_totals_replicates_and_limits(tmp_path):
    measurements = {"x": {"error": 0.3}, "catch": {"value": "x", "total": True, "error": 0.2}}
    model = Model.from_equations(
        {"x": "u - x/2"}, 0.5, None, None, "day", measurements=measurements, inputs={"u": "hold"}
    )
    dates = pd.date_range("2024-02-25", periods=10)
    record = pd.DataFrame(
        {
            "time": dates[[0, 1, 2, 3, 4, 4, 5, 6, 7, 8, 9]],
            "u": [1, None, -1, None, None, None, None, None, 0.5, None, None],
            "x": [0.1, 0.9, 1.2, 0.1, -0.7, -0.9, "<-1", -1.5, -1.7, -0.5, 0.1],
            "catch": [None, None, 1.6, None, None, None, -1.2, None, None, -4.2, None],
        }
    )
    require_same_as_one_run(model, record, dates[[6]].values, tmp_path)


def test_the_memory_does_not_grow_with_the_record():
    def peak(duration, **options):
        record = record_of(field(), duration).iloc[::6]
        tracemalloc.start()
        enkbs.smooth(field(), record, members=100, radius=5, thin=duration, **options)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(10, lag=LAG)  # compiles
    assert peak(100, lag=LAG) < 1.5 * peak(10, lag=LAG) < peak(100) / 3


def test_the_command_takes_a_lag(run):
    enkbs.save_model(oscillator(), "model.yaml")
    record_of(oscillator(), 9).to_csv("obs.csv", index=False)
    assert "lag 2" in run("smooth model.yaml obs.csv --lag 2 -o out.nc")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag": 0}, "at least 1 and whole"),
        ({"lag": 1.5}, "at least 1 and whole"),
        ({"lag": 2, "filter_only": True}, "cannot be combined with `filter_only"),
        ({"lag": 2, "method": "particles"}, "Only the default method"),
    ],
)
def test_a_lag_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        enkbs.smooth(oscillator(), record_of(oscillator(), 4), **options)
