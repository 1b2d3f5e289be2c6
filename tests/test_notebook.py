"""The library as a notebook meets it: displays, records in memory, mistakes and threads."""

import inspect
import pickle
import re
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import ROOT

import enkbs
from enkbs import EnkbsError, InputError, Model
from enkbs.base import memory
from enkbs.cli.progress import Lines

NILE, FLOWS = ROOT / "examples/nile.yaml", ROOT / "examples/nile.csv"
TIME, U = np.arange(4.0), np.array([0.5, np.nan, 0.2, 0.1])
SEEN = enkbs.dyad().with_measurements({"u": {"error": 0.1}})


@pytest.fixture(scope="module")
def fitted():
    return enkbs.fit(NILE, FLOWS)


def test_a_model_and_a_fit_show_their_equations_and_tables(fitted):
    for shown in (fitted, fitted.model):
        for text in (repr(shown), shown._repr_html_()):
            assert all(part in text for part in ("dlevel/dt = 0", "scatter", "std error"))
    assert "x &lt; 1" in Model.from_equations({"x": "x < 1"}, 1)._repr_html_()
    assert len(repr(enkbs.lorenz96(1000)).splitlines()) < 30


def test_a_fit_stands_for_its_model(fitted, tmp_path):
    xr.testing.assert_identical(enkbs.smooth(fitted, FLOWS), enkbs.smooth(fitted.model, FLOWS))
    enkbs.save_model(fitted, tmp_path / "fit.yaml")
    assert enkbs.load_model(tmp_path / "fit.yaml").parameters == fitted.model.parameters


def test_only_a_file_whose_times_are_dates_claims_cf(tmp_path):
    undated = enkbs.smooth(NILE, FLOWS)
    dated = undated.assign_coords(time=pd.date_range("1871", periods=100, freq="YS"))
    for result, claim, name in ((undated, None, None), (dated, "CF-1.9", "time")):
        enkbs.write_artifact(result, tmp_path / "a.nc")
        saved = enkbs.read_artifact(tmp_path / "a.nc")
        assert saved.attrs.get("Conventions") == claim
        assert saved["time"].attrs.get("standard_name") == name


def test_a_result_is_written_as_its_name_says(fitted, tmp_path):
    enkbs.write_artifact(fitted, tmp_path / "fit.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "fit.csv"), enkbs.table(fitted), check_dtype=False
    )
    with pytest.raises(InputError, match="is a table"):
        enkbs.read_artifact(tmp_path / "fit.csv")
    with pytest.raises(InputError, match=r"as \.xlsx"):
        enkbs.write_artifact(fitted, tmp_path / "fit.xlsx")


@pytest.mark.parametrize(
    "source",
    [
        {"time": TIME, "u": U},
        (TIME, U),
        (list(TIME), np.ma.masked_equal(np.nan_to_num(U), 0)),
        xr.DataArray(U, {"time": TIME}),
        xr.DataArray(U, {"time": TIME}, name="u"),
        xr.DataArray([U], {"variable": ["u"], "time": TIME}),
    ],
)
def test_arrays_are_records(source):
    record = enkbs.read_observations(source, SEEN)
    np.testing.assert_array_equal(record["time"], TIME)
    np.testing.assert_array_equal(record["state"].sel(variable="u"), U)


def test_arrays_whose_columns_are_unclear_need_a_header():
    with pytest.raises(InputError, match="where u, v were expected"):
        enkbs.read_observations((TIME, U), "dyad")
    record = enkbs.read_observations((TIME, U), "dyad", header=["time", "v"])
    assert record["variable"].values.tolist() == ["v"]
    with pytest.raises(InputError, match="do not make a record"):
        enkbs.read_observations({"time": TIME, "u": U[1:]}, "dyad")


@pytest.mark.filterwarnings("ignore")
def test_no_argument_of_a_wrong_type_gives_a_raw_error(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nile, record = enkbs.load_model(NILE), pd.read_csv(FLOWS)[:12]
    path = enkbs.simulate(nile, 3, 1)
    calls = {
        enkbs.simulate: {"model": nile, "duration": 3, "dt": 1},
        enkbs.smooth: {"model": nile, "observations": record},
        enkbs.sample: {"model": nile, "observations": record},
        enkbs.causal_influence: {"model": nile, "observations": record},
        enkbs.fit: {"model": nile, "observations": record, "iterations": 1},
        enkbs.discover: {"model": nile, "observations": record},
        enkbs.causal_graph: {"observations": record},
        enkbs.read_observations: {"source": record, "model": nile},
        enkbs.write_artifact: {"dataset": path, "path": "a.nc"},
        enkbs.save_model: {"model": nile, "path": "a.yaml"},
        Model.from_equations: {"equations": {"x": "-x"}, "noise": 1},
        Model.from_function: {"variables": ["x"], "drift": lambda x, t: -x, "noise": 1, "jit": 0},
    }
    alone = "scores table plot read_artifact load_model lorenz96 linear MatlabStream"
    calls |= {getattr(enkbs, name): {} for name in alone.split()}
    raw = []
    for function, usual in calls.items():
        for name in inspect.signature(function).parameters:
            for wrong in ("abc", 1.5, [None], {1: 2}, object(), xr.Dataset()):
                try:
                    with suppress(EnkbsError):
                        function(**usual | {name: wrong})
                except Exception as error:
                    raw.append(f"{function.__name__} {name}={type(wrong).__name__}: {error!r:.80}")
    assert not raw, "\n".join(raw)


def test_messages_name_the_argument_and_the_keyword():
    with pytest.raises(InputError, match="`duration` of simulate must be a number, not 'long'"):
        enkbs.simulate("dyad", "long", 0.1)
    with pytest.raises(InputError, match=r"no truth.*`observe`"):
        enkbs.scores(enkbs.smooth(NILE, FLOWS))
    shell = {"cli", "pipeline", "__init__.py"}
    for file in (ROOT / "enkbs").rglob("*.py"):
        if not shell & set(file.relative_to(ROOT).parts):
            assert not re.search(r"[ \"]--[a-z]", file.read_text()), file


def test_the_command_names_flags_and_takes_dash_h(tmp_path):
    def run(*words):
        line = [sys.executable, "-m", "enkbs", *map(str, words)]
        return subprocess.run(line, capture_output=True, text=True)

    failed = run("smooth", "dyad", FLOWS, "-o", tmp_path / "a.nc")
    assert "--column u=NAME" in failed.stderr
    assert "--header" in run("smooth", "-h").stdout


def test_threads_may_read_and_write_netcdf(tmp_path):
    program = """
import enkbs
from concurrent.futures import ThreadPoolExecutor
path = enkbs.simulate("dyad", 1, 0.01)
enkbs.write_artifact(path, "in.nc")
def work(number):
    enkbs.write_artifact(path, "out.nc")
    assert enkbs.read_artifact("out.nc")["state"].equals(path["state"])
    return enkbs.read_observations("in.nc", "dyad")["state"].values.sum()
assert len(set(ThreadPoolExecutor(4).map(work, range(60)))) == 1
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


def test_reading_from_threads_loses_no_later_warning(tmp_path):
    pd.DataFrame({"time": range(30_000), "u": 0.5}).to_csv(tmp_path / "long.csv", index=False)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(enkbs.read_observations, [tmp_path / "long.csv"] * 12, ["dyad"] * 12))
    with pytest.raises(enkbs.EnkbsWarning):  # as the tests' own filter has it
        warnings.warn("heard", enkbs.EnkbsWarning, stacklevel=1)


def decay(state, t):
    return -state


def test_a_function_is_compiled_once_however_often_it_is_unpickled():
    model = Model.from_function(["x"], decay, 1)
    saved = pickle.dumps(model)
    assert pickle.loads(saved).drift is model.drift
    elsewhere = re.sub(
        re.escape(model.drift.recipe[1][0].bytes[::-1][:8]), b"12345678", saved, count=1
    )
    first, second = (pickle.loads(elsewhere).drift for _ in range(2))
    assert first is second
    assert first is not model.drift
    assert first.at(0, np.array([[2.0]]), model.values) == -2


def test_a_forecast_beyond_the_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 4e9)
    with pytest.raises(InputError, match=r"50,000,000 times would need.*`forecast`"):
        enkbs.smooth(NILE, FLOWS, forecast=5e7)


def test_lines_of_progress_grow_rarer_and_give_the_time_left(capsys):
    seconds = iter(range(100, 400))
    lines = Lines("Smoothing", 0, seconds.__next__)
    for second in range(120):
        lines(second / 10_800)
    assert capsys.readouterr().err.splitlines() == [
        f"Smoothing: {share}%, about 3 hours left." for share in (0, 0, 1)
    ]
