"""Time each case beside its baseline, and check that the two agree.

With names as arguments, only those cases or tables are made.
"""

import os
import sys
import warnings
from typing import Any

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"  # before NumPy loads
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import calls
import cases
import frontiers
import large
import pandas as pd
import peak
import races
import release
import scaling
from timing import in_turns

from enkbs import EnkbsWarning
from enkbs.io.tables.writing import write_csv
from enkbs.plots.style import save

CASES = (
    *(races.dynamax, races.dynamax_unchecked, races.dapper, races.letkf, races.threads, races.csv),
    *((races.stiff_fit, races.linear_fit) if races.SHARED.exists() else ()),
    *(release.first_command, release.cached_command),
    *((release.wide_discovery, release.flame) if races.SHARED.exists() else ()),
    *(cases.lorenz96, cases.dyad, cases.discovery, cases.cir, cases.normals),
)


def measure(name: str, case: cases.Case) -> dict[str, Any]:
    ours, theirs = case.ours(), case.baseline()  # which also warms both up
    if isinstance(ours, dict):
        print(f"{name}: ours {ours}, theirs {theirs}", flush=True)
    shortfall = case.shortfall(ours, theirs)
    if not shortfall <= case.tolerance:
        sys.exit(f"{name} falls short of its baseline by {shortfall:.1e}, over {case.tolerance}.")
    seconds, baseline = in_turns([case.ours, case.baseline], case.repeats)
    return {
        "case": name,
        "ours_seconds": seconds,
        "baseline_seconds": baseline,
        "ratio": baseline / seconds,
        "ours_microseconds_each": 1e6 * seconds / case.units,
        "shortfall": shortfall,
    }


def publish(name: str, table: pd.DataFrame) -> None:
    write_csv(table, f"results/tables/{name}.csv")
    print(table.to_string(index=False, float_format="{:.4g}".format), end="\n\n", flush=True)


def wanted(name: str) -> bool:
    return name in sys.argv[1:] or len(sys.argv) == 1


def main() -> None:
    warnings.simplefilter("ignore", EnkbsWarning)
    if rows := [measure(make.__name__, make()) for make in CASES if wanted(make.__name__)]:
        publish("benchmark", pd.DataFrame(rows))
    if wanted("frontiers"):
        points = pd.DataFrame(frontiers.rows())
        publish("benchmark_frontiers", points)
        save(frontiers.draw(points), "results/figures/benchmark_frontiers.png")
    if wanted("large"):
        publish("benchmark_large", pd.DataFrame(large.rows()))
    if wanted("calls"):
        publish("benchmark_calls", pd.DataFrame(calls.rows()))
    if wanted("kernels"):
        publish("benchmark_kernels", pd.DataFrame(peak.rows()))
    if wanted("scaling"):
        growth = pd.DataFrame(scaling.rows())
        publish("benchmark_scaling", growth)
        save(scaling.draw(growth), "results/figures/benchmark_scaling.png")


if __name__ == "__main__":
    main()
