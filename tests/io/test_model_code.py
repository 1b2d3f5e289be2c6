"""Models in Python files: `my_model.py:name`."""

import shutil
import sys

import pandas as pd
import pytest
import yaml
from conftest import ROOT
from typer.testing import CliRunner

import enkbs
from enkbs import InputError
from enkbs.cli.commands import app
from enkbs.pipeline.studies import specs as study_specs
from enkbs.pipeline.studies.config import Study
from enkbs.pipeline.studies.runs import runs_of

CODE = """import enkbs
from rates_of_{stem} import RATE

def step(state, t, a):
    return a * state

sensor = {{"y": {{"value": "x", "error": 0.1}}}}
model = enkbs.Model.from_step(
    ["x"], step, 1, 0.5, {{"a": {{"guess": RATE}}}}, jit=False, measurements=sensor
)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    before = set(sys.modules)
    yield tmp_path
    for name in set(sys.modules) - before:
        if str(tmp_path) in str(getattr(sys.modules[name], "__file__", "")):
            del sys.modules[name]


def write(folder, stem, rate=0.8):
    (folder / f"{stem}.py").write_text(CODE.format(stem=stem))
    (folder / f"rates_of_{stem}.py").write_text(f"RATE = {rate}\n")
    return f"{stem}.py:model"


def test_the_commands_take_one_and_a_fit_writes_its_parameters(folder):
    name = write(folder, "mine")
    for command in (
        f"simulate {name} --duration 300 --dt 1 -o path.csv",
        f"fit {name} path.csv --observe y -o fit.csv",
    ):
        assert CliRunner().invoke(app, command.split(), catch_exceptions=False).exit_code == 0
    fitted = yaml.safe_load((folder / "fit.yaml").read_text())["parameters"]
    assert fitted["a"] == pytest.approx(pd.read_csv("fit.csv")["estimate"][0])
    assert fitted["a"] == pytest.approx(0.8, abs=0.1)


def test_a_file_does_not_displace_a_module_of_its_name(folder):
    usual = sys.modules["json"]
    assert enkbs.load_model(write(folder, "json")).parameters == {"a": 0.8}
    assert sys.modules["json"] is usual


def test_a_study_follows_the_content_of_the_file_and_of_what_it_imports(folder):
    def spec(rate):
        study_specs._digest.cache_clear()
        study = Study(model=write(folder, "mine", rate), simulate={"duration": 5, "dt": 1})
        return study_specs.step(runs_of(study)["default"], "smooth")

    assert spec(0.8) == spec(0.8) != spec(0.7)


@pytest.mark.parametrize(
    ("code", "name", "cause"),
    [
        ("import enkbs\nmine = enkbs.dyad()", ":model", "called 'model'.* Its models: mine"),
        ("", "", r"as in m\.py:model"),
        ("x = 1\ny = 1/0", ":model", r"m\.py, line 2: ZeroDivisionError"),
        ("def model(", ":model", "SyntaxError"),
        ("import sys\nsys.exit(3)", ":model", "line 2: SystemExit"),
        ("import enkbs\nm = enkbs.lorenz96(1)", ":m", "line 2: Lorenz-96 needs"),
    ],
)
def test_what_goes_wrong_in_the_file_is_named(code, name, cause, folder):
    (folder / "m.py").write_text(code)
    with pytest.raises(InputError, match=cause):
        enkbs.load_model(f"m.py{name}")


def test_the_example_drives_its_program(folder):
    for file in (ROOT / "examples").glob("reservoirs*.py"):
        shutil.copy(file, folder)
    path = enkbs.simulate("reservoirs.py:model", 15, 1)
    result = enkbs.smooth("reservoirs.py:model", path, observe=["gauge"], members=6)
    scores = result.sel(variable="upper")
    assert scores["smoother_rmse"] < 2 * scores["smoother_std"].mean() < 1
    negative = enkbs.load_model("reservoirs.py:model").with_bounds({}).with_initial({"upper": -1})
    with pytest.raises(enkbs.EnkbsError, match=r"Member 0 .* A level is negative"):
        enkbs.smooth(negative, path, observe=["gauge"], members=6)
