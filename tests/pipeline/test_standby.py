"""A script that is handed over must behave as if it had run by itself."""

import os
import subprocess
import sys
import time

import pytest

from enkbs.pipeline.standby import ADDRESS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="there is no standby elsewhere")

WORKFLOW = f"""
import os, sys
from enkbs.pipeline import standby
standby.start()
print(os.environ["{ADDRESS}"], flush=True)
sys.stdin.read()
"""
HEAD = """
import os, sys, time
from enkbs.pipeline.standby import hand_over
hand_over()
"""


def start_workflow():
    environment = {key: value for key, value in os.environ.items() if key != ADDRESS}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", WORKFLOW], env=environment, **pipes)


@pytest.fixture(scope="module")
def address():
    with start_workflow() as workflow:
        yield workflow.stdout.readline().strip()


def script(folder, address, body):
    (folder / "script.py").write_text(HEAD + body)
    return subprocess.Popen(
        [sys.executable, "script.py", "an argument"],
        cwd=folder,
        env=os.environ | {ADDRESS: address, "OWN": "its own"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


SURROUNDINGS = 'print("xarray" in sys.modules, os.getcwd(), os.environ["OWN"], sys.argv[1])'


def test_a_script_finds_the_imports_done_and_its_own_surroundings(address, tmp_path):
    with script(tmp_path, address, SURROUNDINGS) as job:
        assert job.communicate() == (f"True {tmp_path} its own an argument\n", "")
    assert job.returncode == 0


def test_the_standby_ends_with_the_workflow_and_scripts_then_run_by_themselves(tmp_path):
    with start_workflow() as workflow:
        gone = workflow.stdout.readline().strip()
    with script(tmp_path, gone, SURROUNDINGS) as job:
        assert job.communicate() == (f"False {tmp_path} its own an argument\n", "")


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("sys.exit('a reason')", "a reason"),
        ("sys.exit(256)", ""),
        ("1 / 0", "ZeroDivisionError"),
        ("os.kill(os.getpid(), 9)", "was killed"),
        ("os._exit(0)", "was killed"),
    ],
)
def test_only_a_script_that_ends_well_succeeds(body, message, address, tmp_path):
    with script(tmp_path, address, body) as job:
        assert message in job.communicate()[1]
    assert job.returncode == 1


@pytest.mark.parametrize(
    ("ending", "is_used_again"),
    [("offer_worker()", True), ("", False), ("offer_worker(); sys.exit('no')", False)],
)
def test_a_process_serves_another_job_only_if_a_good_one_offers_it(
    ending, is_used_again, address, tmp_path
):
    processes = []
    for last in (ending, ""):
        body = f"from enkbs.pipeline.standby import offer_worker\nprint(os.getpid())\n{last}"
        with script(tmp_path, address, body) as job:
            processes.append(int(job.communicate(timeout=120)[0]))
    assert (processes[0] == processes[1]) == is_used_again


def test_killing_a_job_stops_its_work(address, tmp_path):
    with script(
        tmp_path, address, "print('working', flush=True); time.sleep(60); print('late')"
    ) as job:
        assert job.stdout.readline() == "working\n"
        job.kill()
        began = time.monotonic()
        assert job.stdout.read() == ""  # which waits until no process holds the pipe
    assert time.monotonic() - began < 30


def test_an_early_exit_does_not_wait_for_the_warm_up(tmp_path, monkeypatch):
    (tmp_path / "netCDF4.py").write_text("import time; time.sleep(60)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with start_workflow() as workflow:
        workflow.communicate(timeout=30)
    assert workflow.returncode == 0
