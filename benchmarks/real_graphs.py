"""The causal graph beside PCMCI and Granger's test, on published records whose links are known.

The second argument is a folder with a CSV file for each record. docs/graph.md names their sources.
"""

import sys
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from graphs import counts, ours
from peer import ask_once
from scipy.special import fdtrc

from enkbs import defaults
from enkbs.experiments.graph_records import Known
from enkbs.graph.significance import holm_adjusted

PATHS = {  # each series in a path drives the next
    "gas_furnace": ["gas co2"],
    "tanks": ["pump level"],
    "danube3": ["kempten dillingen"],
    "danube5_log": ["s12 s11 s10 s9 s8"],
    "rivers_unrelated": [],
    "netsim5": ["n1 n2 n3 n4 n5", "n1 n5"],
    "walker": ["CPAC WCPAC WPAC CPAC"],
    "lag_14": ["a b"],
}
LAGS = 3, 5, 15  # the peers get the one longest lag that serves them best over all the records


def known_record(folder: Path, name: str) -> Known:
    table = pd.read_csv(folder / f"{name}.csv")
    record = table.set_index("time" if "time" in table else "date")
    links = pd.DataFrame(False, record.columns, record.columns)
    for cause, effect in (pair for path in PATHS[name] for pair in pairwise(path.split())):
        links.loc[cause, effect] = True
    return Known(record, links.to_numpy())


def granger(values: Any, lags: int) -> Any:
    """Make the classical F-test in a vector autoregression, with Holm's rule."""
    rows, size = values.shape
    past = np.hstack([values[lags - lag : rows - lag] for lag in range(1, lags + 1)])
    design, series = np.column_stack([past, np.ones(len(past))]), np.arange(size * lags + 1) % size

    def squares(columns: Any) -> Any:
        return np.linalg.lstsq(design[:, columns], values[lags:])[1]

    full, freedom = squares(slice(None)), len(design) - design.shape[1]
    reduced = [squares(np.append(series[:-1] != cause, True)) for cause in range(size)]
    p_values = fdtrc(lags, freedom, (reduced / full - 1) * freedom / lags)
    np.fill_diagonal(p_values, np.nan)
    return holm_adjusted(p_values.ravel()).reshape(size, size) <= defaults.LEVEL


def pcmci(python: str, records: list[Known], lags: int) -> list[Any]:
    given = [
        {"values": k.record.values.tolist(), "lags": lags, "nonlinear": False} for k in records
    ]
    p_values = [np.array(one["p_value"]) for one in ask_once(python, "peer_pcmci.py", given)]
    return [p < defaults.LEVEL / (len(p) * (len(p) - 1) * lags) for p in p_values]


def main(python: str, folder: str) -> None:
    records = [known_record(Path(folder), name) for name in PATHS]
    found = {"enkbs": [ours(one)["present"] for one in records]}
    for lags in LAGS:
        found[f"PCMCI, {lags} lags"] = pcmci(python, records, lags)
        found[f"Granger, {lags} lags"] = [granger(one.record.to_numpy(), lags) for one in records]
    for method, graphs in found.items():
        table = pd.DataFrame(map(counts, records, graphs), list(PATHS))
        cells = [f"{row.true}, {row.false}" for row in table.itertuples()]
        print(
            f"{method}: {' | '.join(cells)}; in all {table['true'].sum()}, {table['false'].sum()}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
