"""How a study file becomes runs, and what each step of a run is given."""

import inspect
from importlib import import_module
from pathlib import Path

import pytest
import yaml
from typer.main import get_command

from enkbs.base.settings import Reading, checked
from enkbs.cli.commands import app
from enkbs.errors import InputError
from enkbs.pipeline.studies import specs
from enkbs.pipeline.studies.config import STEP_OPTIONS, Simulation, Study
from enkbs.pipeline.studies.preflight import check_study
from enkbs.pipeline.studies.runs import runs_of

PLAIN = "model: dyad\nobservations: a.csv\n"


def study(text):
    return checked(Study, yaml.load(text, yaml.BaseLoader))


def runs(text):
    return runs_of(study(text))


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def touch(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()


@pytest.mark.parametrize("step", STEP_OPTIONS)
def test_a_step_has_every_option_of_its_command_and_none_that_its_function_lacks(step):
    flags = {one.name for one in get_command(app).commands[step].params}
    flags -= {"model", "observations", "files", "output", "plot", "threads", "column"}
    assert flags <= STEP_OPTIONS[step] | set(Reading.model_fields) <= set(Study.model_fields)
    module, name = specs.STEP_FUNCTIONS[step]
    function = getattr(import_module(f"enkbs.api.{module}"), name)
    assert STEP_OPTIONS[step] <= set(inspect.signature(function).parameters)


def test_a_simulation_has_every_option_of_its_command():
    flags = {one.name for one in get_command(app).commands["simulate"].params}
    assert flags - {"output", "plot"} == set(Simulation.model_fields)


@pytest.mark.parametrize(
    ("text", "folders"),
    [
        ("", ["default"]),
        ("where: {site: A}\ncolumns: {u: U}\nparameters: {c: 1}", ["default"]),
        ("seed: 3\nradius: 2.0\nmembers: 20", ["members=20,radius=2,seed=3"]),
        ("radius: [2, inf]", ["radius=2", "radius=inf"]),
        ("where: {site: [007, 7], depth: 1}", ["where.site=007", "where.site=7"]),
        ("where: [{x: 1, y: 2}, {x: 3, y: 4}]", ["where.x=1,where.y=2", "where.x=3,where.y=4"]),
    ],
)
def test_the_folders_are_named_after_the_swept_values(text, folders):
    assert list(runs(PLAIN + text)) == folders


def test_any_text_gets_a_safe_folder_of_its_own():
    values = ["a/b", "a_b", "a b", "../..", "Zürich", "Zérich", "{x}", "y" * 300, "y" * 301]
    found = runs(PLAIN + yaml.safe_dump({"where": {"site": values}}))
    assert [run.options["where"]["site"] for run in found.values()] == values
    assert all(len(name) < 215 and not set(name) & set("/ {") for name in found)


def test_options_reach_their_steps_as_the_functions_take_them():
    (run,) = runs(
        PLAIN + "steps: [discover, fit, verify, smooth]\nradius: u=5,v=40,60\nselect: entropy\n"
        "library: '1,u,max(u,0)'\nresume: old.nc\nwithhold: 5\nquantiles: 0.1,0.9"
    ).values()
    given = {step: specs.step(run, step).options for step in run.steps}
    assert given["fit"]["radius"] == {"u": (5,), "v": (40, 60)}
    assert given["discover"]["library"] == ["1", "u", "max(u,0)"]
    assert given["verify"]["withhold"] == 5
    assert [step for step in given if "select" in given[step]] == ["discover"]
    assert specs.inputs(run, "smooth") == ["a.csv", "old.nc"]
    assert specs.inputs(run, "verify") == ["a.csv"]


def test_a_verification_from_a_time_does_not_start_from_the_fit_to_all_times():
    steps = PLAIN + "steps: [fit, verify]\n"
    assert runs(steps)["default"].learnt_before("verify") == "fit"
    assert runs(steps + "from: 3")["default"].learnt_before("verify") is None


def test_each_model_is_its_own_truth_unless_one_is_named():
    text = "model: [dyad, linear]\nmembers: [10, 20]\nsimulate: {duration: 1, dt: 0.1%s}"
    stems = [
        {run.simulation() for run in runs(text % more).values()} for more in ("", ", model: dyad")
    ]
    assert stems == [{"simulation+model=dyad", "simulation+model=linear"}, {"simulation"}]


@pytest.mark.parametrize(
    ("pattern", "files", "names"),
    [
        ("data/*.csv", ["data/b.csv", "data/a.1.csv", "data/c.txt"], ["a.1", "b"]),
        ("data/*/flow.csv", ["data/x/flow.csv", "data/y/flow.csv"], ["x", "y"]),
        ("data/**/*.csv", ["data/a.csv", "data/x/a.csv"], ["a", "x/a"]),
        ("a[1].csv", ["a[1].csv", "a1.csv"], []),
    ],
)
def test_a_glob_names_each_file_by_what_varies(pattern, files, names):
    touch(*files)
    assert list(study(f"model: dyad\nobservations: '{pattern}'").records) == names


@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_table_gives_each_record_its_own_options(delimiter):
    table = "# A note.\nrecord,file,altitude,where.site,parameters.c\n"
    table += "007,a.csv,5,1,\n\n,x/b.csv,9,2,3\n"
    Path("t.csv").write_text(table.replace(",", delimiter), encoding="utf-8-sig")
    found = runs("model: dyad\nobservations: {table: t.csv}\nparameters: {c: 1}\nwhere: {z: 0}")
    keys = "observations", "where", "parameters"
    assert {name: [run.options[key] for key in keys] for name, run in found.items()} == {
        "observations=007": [["a.csv"], {"z": "0", "site": "1"}, {"c": "1"}],
        "observations=b": [["x/b.csv"], {"z": "0", "site": "2"}, {"c": "3"}],
    }


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,path\na,b", "needs a column `file`"),
        ("file", "has no rows"),
        ("file,timezone\na,UTC", "Did you mean 'time_zone'"),
        ("file,where\na,1", "write the column 'where' as 'where.NAME'"),
        ("file,file\na,b", "the column 'file' twice"),
        ("file\na.csv\nx/a.csv", "line 3: 'a' is listed twice"),
        ("record,file\na,", "line 2: the column `file` is empty"),
        ("record,file\na,b,c", "3 cells for 2 columns"),
        ("file,decimal\na,x", "observations.a.decimal"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    Path("t.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        runs("model: dyad\nobservations: {table: t.csv}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model: dyad\nobservations: '*.csv'", "observations: no file matches"),
        (
            "model: dyad\nobservations: [a, b]\nsteps: causality",
            "For a run on each record, give observations as",
        ),
        (PLAIN + "steps: fit\nscheme: [paper, robust]", "scheme is swept, but no step"),
        (PLAIN + "steps: fit\nmethod: [enkbs, exact]", "compare enkbs with particles"),
        (PLAIN + "steps: graph\nmembers: [5, 9]", "members is swept"),
        (PLAIN + "where: {site: [a, a]}", "where.site: a is listed twice"),
        (PLAIN + "radius: 0", "radius.0: Input should be greater than 0"),
        (PLAIN + "form: 3", "form: unknown key. Did you mean 'from'"),
        (PLAIN + "parameters: {cc: [1, 2]}", "s.parameters: .*cc"),
        (PLAIN + "steps: verify\nlead: 1\nwithhold: 3", "s.withhold: it scores the smoother"),
        (PLAIN + "steps: verify\nlead: soon", "s.lead"),
        (PLAIN + "from: [1, 2]", "from cannot be swept"),
        (PLAIN + "quantiles: 95", "s.quantiles"),
        ("model: [dyad, linear]\nobservations: a\nobserve: u", r"s.observe \(for linear\)"),
        ("model: dyad\nobservations: {a: {file: a, where: {x: 1}}}\nwhere: {x: [1]}", "also set"),
    ],
)
def test_a_bad_study_is_refused_with_its_key(text, message):
    with pytest.raises(InputError, match=message):
        check_study("s", runs(text).values())


def test_an_option_that_no_step_has_is_reported():
    assert study(PLAIN + "from: 3\nforecast: 1\ntime_zone: UTC").unused_options() == ["from"]
