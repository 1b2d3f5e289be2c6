"""enkbs-job submit SCRIPT | status ID | cancel ID...: Snakemake's way to PBS, SGE and LSF.

A job has succeeded only if it has said so itself, in a file that belongs to that one submission.
That it has left the queue proves nothing: it may have been deleted, with the old outputs in place.
"""

import json
import os
import pwd
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SCHEDULER = os.environ.get("ENKBS_SCHEDULER", "")
JOBS = Path(".snakemake/cluster_jobs").resolve()
GRACE = float(os.environ.get("ENKBS_CLUSTER_GRACE", 60))  # seconds, for a shared disk to catch up
OUTAGE = 30 * GRACE  # for a scheduler to come back
FRESH = GRACE / 6  # for which one listing of the queue serves every job
SGE_MEMORY = "m_mem_free", "mem_free", "virtual_free", "h_vmem"


def ask(*command: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=120)
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", f"unreachable: {type(error).__name__}")


def sge_memory() -> str:
    """The resource that this site counts down as jobs start. Any other reserves nothing."""
    rows = [line.split() for line in ask("qconf", "-sc").stdout.splitlines()]
    consumable = {row[0] for row in rows if row[5:6] == ["YES"]}
    found = next((name for name in SGE_MEMORY if name in consumable), "mem_free")
    return os.environ.get("ENKBS_SGE_MEMORY", found)


def submit_command(threads: int, megabytes: int, minutes: int, log: Path) -> list[str]:
    clock = f"{minutes // 60}:{minutes % 60:02}:00"
    if SCHEDULER == "pbs":
        select = f"select=1:ncpus={threads}:mem={megabytes}mb"
        return ["qsub", "-V", "-j", "oe", "-o", str(log), "-l", f"walltime={clock}", "-l", select]
    if SCHEDULER == "sge":
        slots = ["-pe", os.environ.get("ENKBS_SGE_PE", "smp"), str(threads)] if threads > 1 else []
        limits = f"h_rt={clock},{sge_memory()}={megabytes // threads}M"  # memory is by slot
        options = "-terse", "-V", "-S", "/bin/sh", "-N", "enkbs", "-j", "y", "-o", "/dev/null"
        return ["qsub", *options, *slots, "-l", limits]
    reserve = f"span[hosts=1] rusage[mem={megabytes}MB]"  # -M alone is only a limit
    limits = "-W", str(minutes), "-M", f"{megabytes}MB"
    return ["bsub", "-o", str(log), "-n", str(threads), "-R", reserve, *limits]


def submit(script: str) -> None:
    text = Path(script).read_text()
    job = json.loads(re.findall(r"^# properties = (.*)", text, re.MULTILINE)[0])
    JOBS.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(dir=JOBS))
    (folder / "job.sh").write_text(text)
    quoted = shlex.quote(str(folder))
    here = shlex.quote(str(Path.cwd()))
    wrapper = (
        f"#!/bin/sh\ncd {here} && sh {quoted}/job.sh >{quoted}/job.log 2>&1\n"
        f"code=$?\necho $code >{quoted}/exit.part && mv {quoted}/exit.part {quoted}/exit\n"
        'test "$code" = 0\n'
    )
    needs = job["threads"], job["resources"]["mem_mb"], job["resources"]["runtime"]
    command = submit_command(*needs, folder / "scheduler.log")
    command += shlex.split(os.environ.get("ENKBS_SUBMIT_OPTIONS", ""))
    answer = subprocess.run(command, input=wrapper, stdout=subprocess.PIPE, text=True, check=True)
    name = (
        re.findall(r"Job <(\d+)>", answer.stdout)[0]
        if SCHEDULER == "lsf"
        else answer.stdout.strip()
    )
    (JOBS / f"{name}.job").write_text(folder.name)
    print(name)


def sge_listing(submitted: float) -> str | None:
    """This user's jobs, as of some time after one was submitted. None if there is no answer."""
    saved = JOBS / "qstat"
    if saved.exists() and saved.stat().st_mtime > max(submitted, time.time() - FRESH):
        return saved.read_text()
    answer = ask("qstat", "-u", pwd.getpwuid(os.getuid()).pw_name)
    if answer.returncode:
        return None
    part = JOBS / f"qstat.{os.getpid()}"
    part.write_text(answer.stdout)
    part.replace(saved)
    return answer.stdout


def state_of(name: str) -> str:
    """alive, stuck, gone, or unknown if the scheduler does not answer."""
    if SCHEDULER == "sge":
        if (listing := sge_listing((JOBS / f"{name}.job").stat().st_mtime)) is None:
            return "unknown"
        states = [row[4] for row in map(str.split, listing.splitlines()) if row[:1] == [name]]
        return "gone" if not states else "stuck" if "E" in states[0] else "alive"
    if SCHEDULER == "pbs":
        answer = ask("qstat", "-f", name)
        if state := re.search(r"job_state = (\w)", answer.stdout):
            given_up = state[1] == "H" and "too many failed attempts" in answer.stdout
            return "stuck" if given_up else "gone" if state[1] in "CFX" else "alive"
        return "gone" if re.search("Unknown Job|has finished", answer.stderr) else "unknown"
    answer = ask("bjobs", "-noheader", "-o", "stat", name)
    if re.search("PEND|PROV|RUN|SUSP|WAIT", answer.stdout):
        return "alive"
    return (
        "gone"
        if re.search("DONE|EXIT|ZOMBI|not found", answer.stdout + answer.stderr)
        else "unknown"
    )


def status(name: str) -> str:
    pointer = JOBS / f"{name}.job"
    if not pointer.exists():
        return "failed"
    folder = JOBS / pointer.read_text()
    if (folder / "exit").exists():
        return "success" if (folder / "exit").read_text().strip() == "0" else "failed"
    state = state_of(name)
    for other in {"gone", "unknown"} - {state}:
        (folder / other).unlink(missing_ok=True)
    if state == "alive":
        return "running"
    if state != "stuck":
        since = folder / state
        if not since.exists():
            since.write_text(str(time.time()))
        if time.time() - float(since.read_text()) < (GRACE if state == "gone" else OUTAGE):
            return "running"
    if state != "gone":
        cancel(name)  # or it might yet run beside its retry
    print(
        f"Job {name} left no result; the scheduler's word is: {state}. See {folder}",
        file=sys.stderr,
    )
    return "failed"


def cancel(*names: str) -> None:
    ask("bkill" if SCHEDULER == "lsf" else "qdel", *names)


if __name__ == "__main__":
    if SCHEDULER not in ("pbs", "sge", "lsf"):
        sys.exit("Set ENKBS_SCHEDULER to pbs, sge or lsf.")
    action, *arguments = sys.argv[1:]
    if action == "status":
        print(status(*arguments))
    else:
        {"submit": submit, "cancel": cancel}[action](*arguments)
