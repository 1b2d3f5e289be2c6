"""A command replaces no file that the user did not name, unless an earlier run wrote it."""

import os
import shutil
from pathlib import Path

import pytest
from conftest import ROOT

import enkbs

NILE = f"{ROOT}/examples/nile.yaml {ROOT}/examples/nile.csv"
MINE = "# My own model.\nequations: {x: -x}\nnoise: 1\n"


@pytest.mark.parametrize(
    "command", [f"fit {NILE}", f"discover {NILE}", f"graph {ROOT}/examples/enso_monthly.csv"]
)
@pytest.mark.parametrize("output", ["model.csv", "model.nc"])
def test_the_users_own_model_is_left_alone(run, command, output):
    Path("model.yaml").write_text(MINE)
    assert "would be written to model.yaml" in run(f"{command} -o {output}", fails=True)
    assert Path("model.yaml").read_text() == MINE
    assert not Path(output).exists()


def test_our_own_file_is_replaced_until_it_is_edited(run):
    for output in ("fitted.yaml", "fitted.csv", "fitted.nc"):
        run(f"fit {NILE} -o {output}")
    assert enkbs.load_model("fitted.yaml").covariance is not None
    edited = Path("fitted.yaml").read_text().replace("min: 0.0", "min: 1.0")
    Path("fitted.yaml").write_text(edited)
    assert "edited since" in run(f"fit {NILE} -o fitted.csv", fails=True)
    assert Path("fitted.yaml").read_text() == edited
    run(f"fit {NILE} -o fitted.yaml")
    assert Path("fitted.yaml").read_text() != edited


def test_a_file_of_the_last_release_is_known_by_the_output_beside_it(run):
    shutil.copy(ROOT / "tests/release_ffaf2bc/fitted.yaml", "fitted.yaml")
    run(f"fit {NILE} -o fitted.nc", fails=True)
    shutil.copy(ROOT / "tests/release_ffaf2bc/fit.nc", "fitted.nc")
    written = Path("fitted.nc").stat().st_mtime
    os.utime("fitted.yaml", (written + 3600,) * 2)
    run(f"fit {NILE} -o fitted.nc", fails=True)
    os.utime("fitted.yaml", (written,) * 2)
    run(f"fit {NILE} -o fitted.nc")
    assert enkbs.load_model("fitted.yaml").variables == ("level",)


def test_an_initial_field_counts_as_an_input(run):
    Path("start.csv").write_text("r,u\n0,1\n1,2\n")
    Path("field.yaml").write_text(
        "grid: {r: {size: 2}}\nequations: {u: 0}\nnoise: 0\ninitial: {u: start.csv}\n"
    )
    assert "would overwrite" in run(
        "simulate field.yaml --duration 1 --dt 1 -o start.csv", fails=True
    )


def test_a_step_that_exits_does_not_pass_for_success(run):
    Path("quits.py").write_text(
        "import sys, enkbs\n"
        "model = enkbs.Model.from_step(['x'], lambda x, t: sys.exit(0), 1, jit=False)\n"
    )
    assert "sys.exit(0)" in run(
        "simulate quits.py:model --duration 2 --dt 1 -o out.csv", fails=True
    )


def test_only_commands_that_take_a_run_column_advise_one(run):
    Path("runs.csv").write_text("time,u\n0,1\n1,2\n0,3\n1,4\n")
    assert "--run-column" in run("fit dyad runs.csv -o out.yaml", fails=True)
    assert "--run-column" not in run("causality dyad runs.csv -o out.csv", fails=True)
