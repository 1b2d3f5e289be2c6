"""What the generic profile makes of each answer that a scheduler can give."""

import json
import os
import subprocess
import sys

import pytest
from conftest import ROOT

SCRIPT = ROOT / "workflow/profiles/generic/bin/enkbs-job"
NEEDS = {"threads": 2, "resources": {"mem_mb": 1000, "runtime": 5}}
DOWN = "echo cannot connect >&2; exit 1"


@pytest.fixture
def job(tmp_path):
    """Runs `enkbs-job` among mock commands, which are given as shell text."""

    def run(scheduler, *arguments, grace=0, **mocks):
        for name, text in mocks.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
            (tmp_path / name).chmod(0o755)
        env = {
            "PATH": f"{tmp_path}:{os.environ['PATH']}",
            "ENKBS_SCHEDULER": scheduler,
            "ENKBS_PYTHON": sys.executable,
            "ENKBS_CLUSTER_GRACE": str(grace),
        }
        line = [SCRIPT, *arguments]
        return subprocess.check_output(line, cwd=tmp_path, env=env, text=True).strip()

    return run


def submit(job, folder, scheduler, body="true", runs=False, qconf="true"):
    (folder / "script").write_text(f"# properties = {json.dumps(NEEDS)}\n{body}\n")
    queue = f'echo "$@" > asked; {"sh" if runs else "cat"} > /dev/null;'
    mocks = {"qsub": f"{queue} echo 7", "bsub": f"{queue} echo 'Job <7>'", "qconf": qconf}
    cancels = dict.fromkeys(("qdel", "bkill"), "touch cancelled")
    assert job(scheduler, "submit", "script", **mocks, **cancels) == "7"


@pytest.mark.parametrize(
    ("scheduler", "answer", "status", "cancelled"),
    [
        ("sge", "echo 7 0.5 enkbs me qw", "running", False),
        ("sge", "echo 7 0.5 enkbs me Eqw", "failed", True),
        ("sge", "echo 77 0.5 enkbs me r", "failed", False),
        ("sge", DOWN, "failed", True),
        ("pbs", "echo job_state = R", "running", False),
        ("pbs", "echo job_state = C", "failed", False),
        ("pbs", DOWN, "failed", True),
        ("lsf", "echo PEND", "running", False),
        ("lsf", "echo DONE", "failed", False),
        ("lsf", "echo UNKWN", "failed", True),
    ],
)
def test_no_answer_of_a_scheduler_is_a_success(scheduler, answer, status, cancelled, job, tmp_path):
    submit(job, tmp_path, scheduler)
    assert job(scheduler, "status", "7", qstat=answer, bjobs=answer) == status
    assert (tmp_path / "cancelled").exists() == cancelled


def test_a_scheduler_that_is_down_is_waited_for(job, tmp_path):
    submit(job, tmp_path, "sge")
    assert job("sge", "status", "7", grace=60, qstat=DOWN) == "running"


@pytest.mark.parametrize(("body", "status"), [("true", "success"), ("exit 3", "failed")])
def test_a_job_gives_its_own_word(body, status, job, tmp_path):
    submit(job, tmp_path, "sge", body, runs=True)
    assert job("sge", "status", "7", qstat=DOWN) == status


def test_an_old_success_is_not_lent_to_a_job_with_the_same_number(job, tmp_path):
    submit(job, tmp_path, "sge", runs=True)
    submit(job, tmp_path, "sge")
    assert job("sge", "status", "7", qstat="true") == "failed"


def test_grid_engine_is_asked_for_the_memory_that_it_counts_by_slot(job, tmp_path):
    complexes = "echo mem_free mf MEMORY le YES NO; echo h_vmem h_vmem MEMORY le YES YES"
    submit(job, tmp_path, "sge", qconf=complexes)
    assert "h_vmem=500M" in (tmp_path / "asked").read_text()


def test_the_python_on_the_path_is_not_used(job, tmp_path):
    assert job("sge", "status", "7", python3="exit 1") == "failed"


def test_grid_engine_lists_only_our_jobs_and_once_for_many_checks(job, tmp_path):
    submit(job, tmp_path, "sge")
    qstat = 'echo "$@" >> listed; echo 7 0.5 enkbs me r'
    for _ in range(3):
        assert job("sge", "status", "7", grace=600, qstat=qstat) == "running"
    me = subprocess.check_output(["id", "-un"], text=True)
    assert (tmp_path / "listed").read_text() == f"-u {me}"
