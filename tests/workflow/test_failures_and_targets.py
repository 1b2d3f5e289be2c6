"""The workflow under failure, on other schedulers, installed, and with its other targets."""

import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from project import RESULTS, assert_same_results, command, snakemake

import enkbs

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    snakemake(folder)
    return folder


def test_a_killed_run_resumes(finished, tmp_path):
    running = subprocess.Popen(
        command(tmp_path), cwd=tmp_path, start_new_session=True, stderr=subprocess.DEVNULL
    )
    while len(list(tmp_path.glob(f"{RESULTS}/**/*.nc"))) < 8:
        assert running.poll() is None
        time.sleep(0.02)
    os.killpg(running.pid, signal.SIGKILL)
    running.wait()
    snakemake(tmp_path, "--unlock")
    snakemake(tmp_path, "--rerun-incomplete")
    assert_same_results(tmp_path, finished)


def test_a_truncated_artifact_is_named_on_the_console_and_its_remedy_works(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "copy")
    name = f"{RESULTS}/dyad/causality/u/members=20/filter.nc"
    os.truncate(folder / name, 5000)
    assert f"{name} is truncated or damaged. Delete it" in snakemake(folder, fails=True)
    assert any("truncated" in log.read_text() for log in folder.glob(f"{RESULTS}/logs/**/*.log"))
    (folder / name).unlink()
    snakemake(folder)
    assert_same_results(folder, finished)


def test_snakemakes_own_report_needs_no_network(finished):
    snakemake(finished, "--report", "own.html")
    page = (finished / "own.html").read_text()
    assert all(f"Figure {number}." in page for number in range(1, 12))
    assert 'src="http' not in page


MOCK = """#!/bin/sh
echo "$@" >> submitted
cat > job.$$
test -e deleted || sh job.$$ > /dev/null 2>&1
echo "{answer}"
"""
GONE = {"qstat": "echo Unknown Job Id >&2", "bjobs": "echo DONE", "qconf": "true"}


def cluster(folder, scheduler, submit, answer):
    """The environment of a scheduler that runs each job at once, unless `deleted` exists."""
    for name, text in {submit: MOCK.format(answer=answer)}.items() | GONE.items():
        (folder / name).write_text(text if name == submit else f"#!/bin/sh\n{text}")
        (folder / name).chmod(0o755)
    mocks = {"PATH": f"{folder}:{os.environ['PATH']}", "ENKBS_SCHEDULER": scheduler}
    return os.environ | mocks | {"ENKBS_CLUSTER_GRACE": "0"}


def on_cluster(folder, env, home=ROOT, **options):
    profile = "--profile", home / "workflow/profiles/generic", "--retries", "0"
    checks = "--seconds-between-status-checks", "1"
    return snakemake(folder, "lorenz96_table", *profile, *checks, env=env, home=home, **options)


@pytest.mark.parametrize(
    ("scheduler", "submit", "answer", "asks"),
    [
        ("pbs", "qsub", "$$.server", "select=1:ncpus=1:mem=608mb"),
        ("sge", "qsub", "$$", "h_rt=0:03:00,mem_free=608M"),
        ("lsf", "bsub", "Job <$$> is submitted.", "rusage[mem=608MB] -W 3 -M 608MB"),
    ],
)
def test_the_generic_profile_against_a_mock_scheduler(
    scheduler, submit, answer, asks, finished, tmp_path
):
    on_cluster(tmp_path, cluster(tmp_path, scheduler, submit, answer))
    truth, *cells = (tmp_path / "submitted").read_text().splitlines()
    assert asks in truth
    assert len(cells) == 1  # four jobs, grouped
    name = f"{RESULTS}/tables/lorenz96_rmse.csv"
    assert (tmp_path / name).read_text() == (finished / name).read_text()


def test_a_deleted_job_is_not_a_success_and_a_path_may_have_spaces(tmp_path):
    home, work = tmp_path / "my checkout", tmp_path / "my work"
    for name in ("enkbs", "scripts", "workflow"):
        shutil.copytree(ROOT / name, home / name)
    for name in ("Snakefile", "config.yaml", "environment.yml"):
        shutil.copy(ROOT / name, home)
    work.mkdir()
    env = cluster(tmp_path, "sge", "qsub", "$$")
    table = work / RESULTS / "tables/lorenz96_rmse.csv"
    on_cluster(work, env, home)
    before = table.read_text()

    changes = {"lorenz96": {"forcing": 7.5}}
    (work / "deleted").touch()
    assert "left no result" in on_cluster(work, env, home, changes=changes, fails=True)
    (work / "deleted").unlink()
    on_cluster(work, env, home, changes=changes)
    assert table.read_text() != before


def test_the_slurm_check_refuses_a_configured_machine():
    done = subprocess.run(
        [ROOT / "scripts/slurm_check.sh"],
        env=os.environ | {"SLURM_CONF": "theirs.conf"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "already configured" in done.stderr


def test_the_extended_target(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "copy")
    snakemake(folder, "extended")
    claims, runs = (
        pd.read_csv(folder / RESULTS / f"tables/{name}.csv") for name in ("claims", "robustness")
    )
    assert list(claims) == ["claim", "evidence", "verdict"]
    assert set(claims["verdict"]) <= {"supported", "partly supported", "not supported"}
    assert list(runs) == ["scheme", "seed", "filter_rmse", "smoother_rmse"]
    assert runs["scheme"].tolist() == sorted(2 * ["paper", "paper tuned", "robust"])
    assert (folder / RESULTS / "extended_report.html").read_text().count("<img") == 14
    for name in ("tuning", "twins", "coverage", "recovery", "fields", "plane", "unlinked"):
        assert len(pd.read_csv(folder / RESULTS / f"tables/{name}.csv")) > 0
    assert_same_results(folder, finished)


def test_every_step_of_a_study_follows_its_files(tmp_path):
    shutil.copy(ROOT / "examples/two_drivers_guess.yaml", tmp_path / "model.yaml")
    simulate = [
        sys.executable,
        "-m",
        "enkbs",
        "simulate",
        ROOT / "examples/two_drivers.yaml",
        "--duration",
        "20",
        "--dt",
        "0.01",
        "-o",
        "data.csv",
    ]
    study = {
        "model": "model.yaml",
        "observations": "data.csv",
        "observe": ["p", "q"],
        "members": 20,
        "iterations": 2,
        "steps": ["smooth", "causality", "discover"],
    }
    nile = {
        "model": str(ROOT / "examples/nile.yaml"),
        "observations": [str(ROOT / "examples/nile.csv")],
        "steps": "fit",
    }
    summaries = set()
    for seed in "12":
        subprocess.run([*simulate, "--seed", seed], cwd=tmp_path, check=True)
        snakemake(tmp_path, "studies", changes={"studies": {"mine": study, "nile": nile}})
        summaries.add((tmp_path / RESULTS / "studies/mine/summary.csv").read_text())
    assert len(summaries) == 2
    fitted = pd.read_csv(tmp_path / RESULTS / "studies/nile/default/fit.csv")
    assert fitted["estimate"].tolist() == pytest.approx([38.3, 122.9], abs=0.1)
    assert len(list(tmp_path.glob(f"{RESULTS}/studies/mine/members=20/*"))) == 10


def test_a_wheel_runs_read_only_with_nowhere_to_cache(finished, tmp_path):
    site, work = tmp_path / "site", tmp_path / "work"
    subprocess.run(
        [sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True, capture_output=True
    )
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), site, "zip")
    work.mkdir()
    # Root ignores permissions, so we also check that nothing was written.
    installed = sorted(site.rglob("*"))
    subprocess.run(["chmod", "-R", "a-w", site], check=True)
    env = os.environ | {
        "PYTHONPATH": str(site),
        "PYTHONDONTWRITEBYTECODE": "1",
        "ENKBS_CACHE_DIR": "/dev/null/none",
    }

    def enkbs(*arguments):
        line = [sys.executable, "-m", "enkbs", *arguments]
        return subprocess.run(line, cwd=work, env=env, check=True, stdout=subprocess.PIPE).stdout

    (work / "mine.yaml").write_text("results: mine")
    said = enkbs(
        "reproduce", "lorenz96_table", "--cores", "2", "--quick", "--configfile", "mine.yaml"
    )
    assert f"The results are in {work / 'mine'}" in said.decode()
    enkbs("examples")
    assert (work / "examples/nile.csv").read_text() == (ROOT / "examples/nile.csv").read_text()
    subprocess.run(["chmod", "-R", "u+w", site], check=True)
    assert sorted(site.rglob("*")) == installed
    assert (work / "config.yaml").read_text() == (ROOT / "config.yaml").read_text()
    name = "tables/lorenz96_rmse.csv"
    assert (work / "mine" / name).read_text() == (finished / RESULTS / name).read_text()


@pytest.mark.parametrize("model", ["rough.yaml", "rough.py:model"])
def test_a_step_after_a_fit_uses_its_model(tmp_path, model):
    rough = enkbs.load_model(ROOT / "examples/nile.yaml").with_parameters(wander=3, scatter=20)
    enkbs.save_model(rough, tmp_path / "rough.yaml")
    (tmp_path / "rough.py").write_text(
        "import dataclasses, enkbs\n"
        "model = dataclasses.replace(enkbs.load_model('rough.yaml'), equations=None)\n"
    )
    study = {"model": model, "observations": str(ROOT / "examples/nile.csv")}
    study |= {"steps": ["fit", "smooth"], "parameter_uncertainty": True}
    snakemake(tmp_path, "studies", changes={"studies": {"nile": study}})
    summary = pd.read_csv(tmp_path / RESULTS / "studies/nile/summary.csv")
    np.testing.assert_allclose(summary["log_likelihood"], -640, atol=1)


def test_a_study_of_a_graph_needs_no_model(tmp_path):
    enkbs.write_artifact(enkbs.simulate("linear", 150, 0.5, substeps=50), tmp_path / "pair.nc")
    study = {"observations": "pair.nc", "steps": ["graph", "smooth"], "level": 0.001}
    snakemake(tmp_path, "studies", changes={"studies": {"pair": study}})
    folder = tmp_path / RESULTS / "studies/pair"
    assert pd.read_csv(folder / "default/graph.csv")["present"].tolist() == [True, False]
    assert pd.read_csv(folder / "summary.csv")["links"][0] == 1
    assert len(list(folder.glob("default/*"))) == 7
