"""The causal graph beside PCMCI, on records whose links are known."""

import sys
import time
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from peer import ask_once

from enkbs import defaults
from enkbs.api.graphs import causal_graph
from enkbs.errors import EnkbsWarning
from enkbs.experiments.graph_records import FAMILIES, Known, linked
from enkbs.io.tables.writing import write_csv

SIZES, ERRORS, ROWS, SEED = (3, 5, 8), (0.0, 0.4), 500, 1
LAGS = 3  # that PCMCI tests: the longest that any record has


def records() -> dict[tuple[str, int, float], Known]:
    generator = np.random.default_rng(SEED)
    return {
        key: linked(key[0], key[1], ROWS, key[2], generator)
        for key in product(FAMILIES, SIZES, ERRORS)
    }


def ours(known: Known) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=EnkbsWarning):
        history = causal_graph(known.record).history
    found = {
        "doubted": "doubt" in history.attrs,
        "by_regression": history.attrs["test"] != "equations",
    }
    return {"present": history["present"].values} | found


def counts(known: Known, present: Any, **more: Any) -> dict[str, Any]:
    present = np.asarray(present) & ~np.eye(len(known.links), dtype=bool)
    true, false = ((present & links).sum() for links in (known.links, ~known.links))
    return {"links": known.links.sum(), "true": true, "false": false, **more}


def best_threshold(cases: list[Known], theirs: list[Any]) -> float:
    """The one, for all the records, that finds the most true links less false ones."""

    def gain(threshold: float) -> int:
        pairs = zip(cases, theirs, strict=True)
        found = [counts(known, np.array(one["information"]) > threshold) for known, one in pairs]
        return sum(one["true"] - one["false"] for one in found)

    return float(max(np.geomspace(1e-3, 0.2, 60), key=gain))


def rows(python: str) -> list[dict[str, Any]]:
    cases = records()
    theirs = ask_once(
        python,
        "peer_pcmci.py",
        [{"values": one.record.values.tolist(), "lags": LAGS} for one in cases.values()],
    )
    threshold = best_threshold(list(cases.values()), theirs)
    found = []
    for ((family, size, error), known), peer in zip(cases.items(), theirs, strict=True):
        p_values, tests = np.array(peer["p_value"]), size * (size - 1) * LAGS
        methods = {
            "enkbs": ours(known),
            "ParCorr, each test at our level": {"present": p_values < defaults.LEVEL},
            "ParCorr, all at our level": {"present": p_values < defaults.LEVEL / tests},
            "CMIknn, best threshold": {"present": np.array(peer["information"]) > threshold},
        }
        case = {"family": family, "size": size, "error": error}
        found += [case | {"method": name} | counts(known, **one) for name, one in methods.items()]
    return found


def race(python: str) -> str:
    """Time 50 series. PCMCI gets a fixed alpha, which spares it the search for one."""
    known = linked("discrete", 50, 1000, 0.0, np.random.default_rng(SEED))
    given = {
        "values": known.record.values.tolist(),
        "lags": LAGS,
        "nonlinear": False,
        "alpha": 0.01,
    }
    (peer,) = ask_once(python, "peer_pcmci.py", [given])
    started = time.perf_counter()
    own = counts(known, **ours(known))
    seconds = time.perf_counter() - started
    theirs = counts(known, np.array(peer["p_value"]) < defaults.LEVEL / (50 * 49 * LAGS))
    return "\n".join(
        f"50 series, {name}: {took:.1f} s, {one['true']} true and {one['false']} false links."
        for name, took, one in (("enkbs", seconds, own), ("ParCorr", peer["seconds"], theirs))
    )


if __name__ == "__main__":
    table = pd.DataFrame(rows(sys.argv[1]))
    write_csv(table, "results/tables/benchmark_graphs.csv")
    sums = table.groupby(["family", "method"], sort=False)[
        ["links", "true", "false", "doubted", "by_regression"]
    ].sum()
    print(sums.to_string())
    print(race(sys.argv[1]))
