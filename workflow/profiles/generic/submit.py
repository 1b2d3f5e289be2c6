#!/usr/bin/env python3
"""Submit a Snakemake job script to PBS, SGE or LSF, and print the job's id."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

script = Path(sys.argv[1])
text = script.read_text()
job = json.loads(re.findall(r"^# properties = (.*)", text, re.MULTILINE)[0])
threads, megabytes, minutes = (
    job["threads"],
    job["resources"]["mem_mb"],
    job["resources"]["runtime"],
)
clock = f"{minutes // 60}:{minutes % 60:02}:00"
logs = Path(".snakemake/cluster_logs").resolve()
logs.mkdir(parents=True, exist_ok=True)

commands = {
    "pbs": [
        *("qsub", "-V", "-j", "oe", "-o", f"{logs}/", "-l", f"walltime={clock}"),
        *("-l", f"select=1:ncpus={threads}:mem={megabytes}mb"),
    ],
    "sge": [
        *("qsub", "-terse", "-V", "-cwd", "-j", "y", "-o", str(logs)),
        *("-pe", os.environ.get("ENKBS_SGE_PE", "smp"), str(threads)),
        *("-l", f"h_rt={clock},mem_free={megabytes // threads}M"),  # memory is counted by slot
    ],
    "lsf": [
        *("bsub", "-o", f"{logs}/%J.log", "-n", str(threads), "-R", "span[hosts=1]"),
        *("-W", str(minutes), "-M", f"{megabytes}MB"),
    ],
}
scheduler = os.environ.get("ENKBS_SCHEDULER", "")
if scheduler not in commands:
    sys.exit("Set ENKBS_SCHEDULER to pbs, sge or lsf.")
command = commands[scheduler] + shlex.split(os.environ.get("ENKBS_SUBMIT_OPTIONS", ""))
# All three read the script from standard input.
answer = subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True, check=True).stdout
print(re.findall(r"Job <(\d+)>", answer)[0] if scheduler == "lsf" else answer.strip())
