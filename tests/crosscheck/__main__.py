"""Check many problems, list those that were not plainly right, and count the outcomes."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the processes use the cores

import pandas as pd

from crosscheck.judging import DRAWS, OUTCOMES, RIGHT, SILENTLY_WRONG, check

LEAST_RIGHT = 0.95


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=400_000, help="the first seed")
    parser.add_argument("--count", type=int, default=4200)
    parser.add_argument("--kind", choices=DRAWS, help="draw only problems of this kind")
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    verdicts = []
    with ProcessPoolExecutor(options.processes) as pool:
        seeds = range(options.first, options.first + options.count)
        for verdict in pool.map(partial(check, kind=options.kind), seeds):
            verdicts.append(verdict)
            if verdict.outcome != RIGHT:
                print(verdict, flush=True)
    table = pd.DataFrame(verdicts)
    counts = pd.crosstab(table["kind"], table["outcome"]).reindex(columns=OUTCOMES, fill_value=0)
    counts.loc["all"] = total = counts.sum()
    print(f"\n{counts.rename_axis(index=None, columns=None).to_string()}")
    if total[SILENTLY_WRONG] or total[RIGHT] < LEAST_RIGHT * len(table):
        sys.exit(f"At least {LEAST_RIGHT:.0%} must be right, and none may be silently wrong.")


if __name__ == "__main__":
    main()
