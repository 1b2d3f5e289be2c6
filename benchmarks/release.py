"""Whole commands with their default options, against the same commands of the last release.

Both sides run in this environment, with their Python already compiled to bytecode, and may use
every core.
"""

import compileall
import os
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
from cases import ROOT, Case
from races import SHARED

import enkbs

RELEASE = "ffaf2bc"
_SAME_COEFFICIENT = 0.02  # they are about 1, with standard errors of 0.005 or more


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


@cache
def _released_source() -> Path:
    folder = Path(tempfile.mkdtemp(dir=_scratch().name))
    archive = subprocess.check_output(["git", "archive", RELEASE, "enkbs"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def _run(source: Path, commands: list[list[Any]], column: str, cached: bool) -> Any:
    """Run the commands in a new folder, and return a column of the `out.csv` that they write."""
    folder = Path(tempfile.mkdtemp(dir=_scratch().name))
    environment = {key: one for key, one in os.environ.items() if not key.endswith("_NUM_THREADS")}
    environment["PYTHONPATH"] = str(source)
    environment["ENKBS_CACHE_DIR"] = _scratch().name if cached else str(folder)
    for command in commands:
        line = [sys.executable, "-m", "enkbs", *map(str, command)]
        subprocess.run(line, cwd=folder, env=environment, check=True, capture_output=True)
    return pd.read_csv(folder / "out.csv")[column].to_numpy()


def _case(
    commands: list[list[Any]], column: str, tolerance: float, repeats: int, cached: bool = True
) -> Case:
    sources = ROOT, _released_source()
    for source in sources:
        compileall.compile_dir(source / "enkbs", quiet=1)
    ours, theirs = (partial(_run, source, commands, column, cached) for source in sources)
    return Case(ours, theirs, tolerance, repeats)


def first_command() -> Case:
    """This is the README's first example, from an empty cache."""
    model, record = ROOT / "examples/nile.yaml", ROOT / "examples/nile.csv"
    fit = ["fit", model, record, "-o", "river.yaml"]
    smooth = ["smooth", "river.yaml", record, "--forecast", 10, "-o", "out.csv", "--plot", "a.png"]
    return _case([fit, smooth], "level_smoother_mean", 0.5, 3, cached=False)


def cached_command() -> Case:
    record = Path(_scratch().name) / "u.csv"
    enkbs.simulate("dyad", 2.4, 0.01, 1)["state"].sel(variable=["u"]).to_pandas().to_csv(record)
    return _case([["smooth", "dyad", record, "-o", "out.csv"]], "v_smoother_mean", 0.01, 9)


def _discovery(model: Path, record: Path) -> Case:
    command = ["discover", model, record, "-o", "out.csv"]
    return _case([command], "coefficient", _SAME_COEFFICIENT, 2)


def wide_discovery() -> Case:
    """Each of six equations has all 84 terms up to degree 3."""
    folder, model = SHARED / "fits/six_variables", Path(_scratch().name) / "wide.yaml"
    enkbs.save_model(enkbs.load_model(folder / "model.yaml").with_discovery({"library": 3}), model)
    return _discovery(model, folder / "obs.csv")


def flame() -> Case:
    folder = SHARED / "fields/flame_front"
    return _discovery(folder / "model.yaml", folder / "obs.csv")
