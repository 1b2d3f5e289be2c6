"""The workflow in a project of the user's: as a module, and through `enkbs study`."""

import os
import shutil
import subprocess
import sys
from collections import Counter

import pandas as pd
import pytest
from conftest import ROOT
from project import jobs

import enkbs
from enkbs.pipeline import launch

pytestmark = pytest.mark.slow

SNAKEFILE = """
from enkbs.pipeline.launch import SNAKEFILE

configfile: "config.yaml"

rule all:
    input: "results/studies/river/summary.csv"

rule scale:
    input: "nile.csv"
    output: "scaled.csv"
    params: factor=config["factor"]
    run:
        import pandas
        table = pandas.read_csv(input[0], comment="#", index_col=0)
        (table * params.factor).to_csv(output[0])

module enkbs:
    snakefile: SNAKEFILE
    config: GIVEN

use rule * from enkbs as enkbs_*

onstart:
    enkbs.onstart()

onsuccess:
    enkbs.onsuccess()
"""
STUDIES = {"studies": {"river": {"model": "nile.yaml", "observations": "scaled.csv"}}}
STUDY = "studies: {river: {model: nile.yaml, observations: nile.csv}}"


@pytest.fixture
def project(tmp_path):
    for name in ("nile.yaml", "nile.csv"):
        shutil.copy(ROOT / "examples" / name, tmp_path)
    (tmp_path / "config.yaml").write_text("factor: 1\nresults: results")
    return tmp_path


def run(folder, *arguments, fails=False):
    line = [sys.executable, "-m", *arguments, "--cores", "2"]
    done = subprocess.run(line, cwd=folder, text=True, capture_output=True, timeout=900)
    assert bool(done.returncode) == fails, done.stderr[-5000:]
    return done.stdout + done.stderr


def assert_smoothed(folder, record):
    found = pd.read_csv(folder / "results/studies/river/default/smooth.csv")
    expected = enkbs.table(enkbs.smooth(folder / "nile.yaml", folder / record))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-5)


def test_a_module_whose_data_another_rule_makes(project):
    (project / "Snakefile").write_text(SNAKEFILE.replace("GIVEN", repr(STUDIES)))
    chain = Counter(scale=1, enkbs_study_estimates=1, enkbs_study_summary=1, all=1)
    for factor in (1, 1.1):
        (project / "config.yaml").write_text(f"factor: {factor}")
        assert jobs(run(project, "snakemake")) == chain
        assert_smoothed(project, "scaled.csv")
        assert not jobs(run(project, "snakemake", "--dry-run"))


def test_a_module_picks_its_keys_from_a_shared_config_and_checks_those_of_its_own(project):
    (project / "config.yaml").write_text(f"factor: 1\n{STUDY}")
    (project / "Snakefile").write_text(SNAKEFILE.replace("GIVEN", "config"))
    assert jobs(run(project, "snakemake", "--dry-run"))["enkbs_study_estimates"] == 1
    (project / "Snakefile").write_text(SNAKEFILE.replace("GIVEN", "{'studys': {}}"))
    assert "Did you mean 'studies'" in run(project, "snakemake", "--dry-run", fails=True)


def test_a_module_ends_with_an_error_if_a_run_fails(project):
    (project / "config.yaml").write_text("factor: 1")
    study = {"model": "nile.yaml", "observations": {"a": "scaled.csv", "b": "nile.yaml"}}
    (project / "Snakefile").write_text(
        SNAKEFILE.replace("GIVEN", repr({"studies": {"river": study}}))
    )
    assert "1 step(s) of the studies failed" in run(project, "snakemake", fails=True)
    summary = pd.read_csv(project / "results/studies/river/summary.csv")
    assert (summary["status"] == "failed").tolist() == [False, True]


def test_the_command_follows_the_content_of_the_files(project):
    (project / "study.yaml").write_text(STUDY)
    command = "enkbs", "study", "study.yaml"
    said = run(project, *command)
    assert f"are in {project / 'results/studies'}." in said
    assert "config.yaml has no section of the enkbs workflow" in said
    assert_smoothed(project, "nile.csv")

    record = project / "nile.csv"
    record.touch()
    (project / "nile.yaml").touch()
    assert not jobs(run(project, *command, "--dry-run"))
    record.write_text("\n".join(record.read_text().splitlines()[:-5]))
    os.utime(record, (1, 1))
    assert jobs(run(project, *command, "--dry-run"))["study_estimates"] == 1


def test_the_command_finds_the_bundled_profile_and_leaves_the_cores_to_it(project, monkeypatch):
    lines = []
    monkeypatch.setattr(subprocess, "call", lambda line: lines.append(line) or 1)
    (project / "study.yaml").write_text(STUDY)
    for profile in ("slurm", "./slurm"):
        launch.run_studies(project / "study.yaml", None, profile, [])
    assert [line[-1] for line in lines] == [str(ROOT / "workflow/profiles/slurm"), "./slurm"]


@pytest.mark.parametrize(
    ("name", "cause"), [("nile.yaml", "has no study"), ("no", "no study file")]
)
def test_a_file_without_studies_is_refused(project, name, cause):
    assert cause in run(project, "enkbs", "study", name, fails=True)
