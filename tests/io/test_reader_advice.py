"""Messages name the cause, and advise only what the user can do from where they are."""

import sys
import warnings

import pandas as pd
import pytest

import enkbs
from enkbs import InputError, Model
from enkbs.base.options import declare_command_options, option, spelt_as_flags
from enkbs.base.settings import Reading
from enkbs.cli.commands import main
from enkbs.io.series import find_series

MEASURED = Model.from_equations({"x": "-x"}, 1, measurements={"x": {"error": 0.1}})
TWO_RUNS = {
    "wide": "time,run,x\n0,a,1\n1,a,2\n0,b,3\n1,b,4\n",
    "long": "time,run,name,value\n0,a,x,1\n1,a,x,2\n0,b,x,3\n1,b,x,4\n",
}
MODEL_FILE = "equations: {x: -k*x, y: x}\nnoise: 1\nparameters: {k: {guess: 1}}\n"


@pytest.mark.parametrize(
    ("cell", "example"),
    [
        *((cell, "<0.2") for cell in ("ND", "n.d.", "BDL", "<LOD", "< LLOQ", "not detected")),
        *((cell, ">50") for cell in ("TNTC", ">ULOQ")),
    ],
)
def test_a_nondetect_is_asked_for_its_limit(cell, example):
    table = pd.DataFrame({"time": [0, 1], "x": ["1.5", cell]})
    with pytest.raises(InputError, match=f"row 2.*such as `{example}`.*as missing biases a fit"):
        enkbs.read_observations(table, MEASURED)
    assert enkbs.read_observations(table, MEASURED, missing=cell)["state"][1].isnull()


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("parameters: {k: {gues: [1, 2]}}", "part of k called 'gues'. Did you mean 'guess'"),
        ("parameters: {k: {guess: 1, range: {a: 1}}}", "called 'range'. Known: guess"),
        ("measurements: {x: {eror: {std: 1}}}", "x called 'eror'. Did you mean 'error'"),
        ("bounds: {x: {mini: [0]}}", "called 'mini'. Did you mean 'min'"),
        ("parameters: {k: {guess: [1, 2]}}", "The guess of k must be a finite number"),
        ("measurements: {x: {error: [1, 2]}}", "The error of x"),
        ("measurements: {x: {error: 1, scale: [log]}}", "The scale of x"),
        ("measurements: {x: {distribution: binomial, trials: [n]}}", "The trials of x"),
    ],
)
def test_the_wrong_key_of_an_entry_is_named(section, message, tmp_path):
    (tmp_path / "model.yaml").write_text(f"equations: {{x: -x}}\nnoise: 1\n{section}\n")
    with pytest.raises(InputError, match=message):
        enkbs.load_model(tmp_path / "model.yaml")


@pytest.fixture(params=TWO_RUNS)
def files(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.yaml").write_text(MODEL_FILE)
    (tmp_path / "runs.csv").write_text(TWO_RUNS[request.param])
    return "model.yaml", "runs.csv"


def test_a_command_for_one_record_does_not_advise_a_run_column(files, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["enkbs", "causality", *files, "-o", "out.nc"])
    with pytest.raises(SystemExit, match=r"choose one with --where\.$"):
        main()


def test_only_a_function_that_takes_a_run_column_advises_it(files):
    with pytest.raises(InputError, match=r"choose one with `where`\.$"):
        enkbs.causal_influence(*files)
    with pytest.raises(InputError, match="`run_column`"):
        enkbs.fit(*files)


def test_a_command_is_advised_of_the_flags_that_it_declares(files):
    with spelt_as_flags():
        declare_command_options(["run_column", "where", "column"])
        assert option("columns") == "--column"
        assert option("missing") == "`missing` (in Python only)"
        with pytest.raises(InputError, match="--run-column"):
            enkbs.fit(*files)


@pytest.mark.parametrize("values", [[1, 1, 2], [1, 2, 1], [2, 1, 1]])
def test_replicates_that_partly_tie_are_not_called_copies_in_any_order(values):
    model = Model.from_equations({"x": 0}, 1, measurements={"x": {"error": 1}})
    with warnings.catch_warnings(action="error"):
        record = enkbs.read_observations({"time": [0, 1, 1, 1], "x": [0.5, *values]}, model)
    assert record["replicates"].values[1, :, 0].tolist() == values


@pytest.mark.parametrize(
    ("name", "options"), [("Sample date", {}), ("when", {"time_column": "when"})]
)
def test_series_are_found_under_any_name_of_their_time(tmp_path, name, options):
    rows = "".join(f"2020-01-{day:02},{day % 3},{day % 5}\n" for day in range(1, 20))
    (tmp_path / "series.csv").write_text(f"{name},a,b\n{rows}")
    found = find_series(tmp_path / "series.csv", Reading(**options), None, None)
    assert (list(found.columns), found.time_unit) == (["a", "b"], "day")
