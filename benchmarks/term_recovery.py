"""Discovery by likelihood beside PySINDy, on the noisy records of the config."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from cases import PAPER
from peer import ask_once

from enkbs.api.discovery import discover
from enkbs.discovery.library import Library
from enkbs.experiments import field_records, fields, recovery
from enkbs.experiments.constructed import lorenz63
from enkbs.io.tables.writing import write_csv


def rows(python: str) -> list[dict[str, Any]]:
    true = Library(lorenz63(), 2).coefficients_of(lorenz63())
    config = PAPER.extended.likelihood
    found = []
    for setup in config.lorenz63:
        ours = []
        records = []
        for seed in config.lorenz63_seeds:
            guess, record = recovery.noisy_lorenz63(
                setup, config.lorenz63_step, config.lorenz63_spin_up, seed
            )
            history = discover(guess, record, library=2, seed=seed).history
            ours.append(history["coefficients"].values[-1])
            records.append([record[key].values.tolist() for key in ("time", "state")])
        theirs = ask_once(python, "peer_pysindy.py", {"true": true.tolist(), "records": records})
        for method, results in {"enkbs": ours, "PySINDy": theirs}.items():
            judged = pd.DataFrame(recovery.compare(np.array(one), true) for one in results)
            summary = {
                "right_terms": judged["right_terms"].sum(),
                "median_relative_error": judged["relative_error"].median(),
            }
            found.append(setup.model_dump() | {"method": method, "runs": len(judged)} | summary)
    return found


def field_rows(python: str) -> list[dict[str, Any]]:
    """PySINDy's side alone; ours is `fields.csv` of `extended`, on the same records."""
    found = []
    for system, setup in PAPER.extended.fields:
        cases = [field_records.CASES[system](setup, seed) for seed in PAPER.extended.field_seeds]
        guess = cases[0].guess
        terms = Library(guess, guess.discovery["library"]).names
        true = np.array([cases[0].true.get(term, 0.0) for term in terms])
        records = [[one.record[key].values.tolist() for key in ("time", "x", "u")] for one in cases]
        given = {"system": system, "true": true.tolist(), "records": records}
        theirs = ask_once(python, "peer_pysindy_fields.py", given)
        judged = pd.DataFrame(fields.compare(np.array(one), true) for one in theirs)
        summary = {
            "right_terms": judged["right_terms"].sum(),
            "median_worst_error": judged["worst_error"].median(),
        }
        found.append({"system": system, "method": "PySINDy", "runs": len(judged)} | summary)
    return found


if __name__ == "__main__":
    for name, make in {"benchmark_discovery": rows, "benchmark_fields": field_rows}.items():
        table = pd.DataFrame(make(sys.argv[1]))
        write_csv(table, f"results/tables/{name}.csv")
        print(table.to_string(index=False, float_format="{:.3g}".format))
