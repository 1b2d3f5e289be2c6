"""Time each case beside its baseline, on one thread, and check that the two agree."""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from time import perf_counter
from typing import Any

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"  # before NumPy loads

import cases
import numpy as np
import pandas as pd
import peak
import scaling
from timing import best

from enkbs.io.tables import write_csv
from enkbs.plots.style import save


def measure(name: str, case: cases.Case) -> dict[str, Any]:
    result, ours, baseline = case.ours(), [], []
    for _ in range(case.repeats):  # in turns, so that both meet the same machine
        began = perf_counter()
        expected = case.baseline()
        baseline.append(perf_counter() - began)
        ours.append(best(case.ours, 5))
    difference = np.abs(np.subtract(result, expected)).max()
    print(f"{name}: differs from its baseline by {difference:.1e}", flush=True)
    if not difference <= case.tolerance:
        sys.exit(f"That is more than the tolerance, {case.tolerance}.")
    return {"case": name, "ours_seconds": min(ours), "baseline_seconds": min(baseline)}


def publish(name: str, table: pd.DataFrame) -> None:
    write_csv(table, f"results/tables/{name}.csv")
    print(table.to_string(index=False, float_format="{:.4g}".format), end="\n\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dapper", help="a Python that has DAPPER installed")
    python = parser.parse_args().dapper

    rows = [measure(make.__name__, make()) for make in cases.CASES]
    if python:
        command = [python, Path(__file__).with_name("dapper_enrts.py"), str(cases.STEPS)]
        seconds = float(subprocess.check_output(command, stdin=subprocess.DEVNULL).split()[-1])
        rows.append(rows[0] | {"case": "dapper_enrts", "baseline_seconds": seconds})
    table = pd.DataFrame(rows)
    publish("benchmark", table.assign(ratio=table["baseline_seconds"] / table["ours_seconds"]))
    publish("benchmark_kernels", pd.DataFrame(peak.rows()))
    growth = pd.DataFrame(scaling.rows())
    publish("benchmark_scaling", growth)
    save(scaling.draw(growth), "results/figures/benchmark_scaling.png")


if __name__ == "__main__":
    main()
