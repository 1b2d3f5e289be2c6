"""What every kind of problem shares: its rows, its units, and the form in which it is judged."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import enkbs


class Posed(NamedTuple):
    description: str
    solve: Callable  # runs the library; by stage, the mean and the spread as (time, variable)
    expected: dict  # the same, found independently
    yardstick: np.ndarray  # by variable, added in quadrature to a spread, which may be 0
    is_gaussian: bool
    true_reasons: tuple = ()  # what a warning or an error may say, if the answer is off


class Clock(NamedTuple):
    """The library's time is origin + unit·s, for the plain time s."""

    origin: float
    unit: float

    @property
    def definitions(self):
        return {"s": f"(t - {self.origin})/{self.unit}", "unit": self.unit}

    def time(self, s):
        return self.origin + self.unit * np.asarray(s)


def draw_clock(random):
    unit = float(random.choice([1, 1, 10 ** random.uniform(-4, 5)]))
    return Clock(float(random.choice([0, 0, 1990 * unit])), unit)


def draw_units(random, count):
    return 10 ** random.uniform(-8, 8, count) if random.random() < 0.5 else np.ones(count)


def draw_rows(random, most):
    """Even or uneven, and perhaps with one long gap."""
    count = random.integers(4, most + 1)
    steps = np.ones(count) if random.random() < 0.6 else random.uniform(0.2, 1.8, count)
    if random.random() < 0.2:
        steps[random.integers(count)] *= 6
    return np.append(0, steps.cumsum())


def draw_rate(random, fastest=1e6):
    """Per row. Half are within the usual range, and the others anywhere from 0.001 on."""
    low, high = (-1.5, 0.5) if random.random() < 0.5 else (-3, np.log10(fastest))
    return min(10 ** random.uniform(low, high), fastest)


def declared_inputs(*forcings):
    return {one.column[0]: one.column[1] for one in forcings if one.column}


def with_input_rows(rows, *forcings):
    return np.unique(np.concatenate([rows, *(one.column[2] for one in forcings if one.column)]))


def as_table(random, clock, rows, cells, *forcings):
    """`cells` are (row, column, value). The replicates of a time are sorted or shuffled."""
    table = pd.DataFrame(cells, columns=["row", "column", "value"])
    order = random.choice(["ascending", "descending", "shuffled"])
    key = table["value"].map(lambda value: float(str(value).lstrip("<>")))
    key = {"ascending": key, "descending": -key, "shuffled": random.random(len(table))}[order]
    table = table.iloc[np.argsort(np.asarray(key), kind="stable")]
    table["turn"] = table.groupby(["row", "column"]).cumcount()
    wide = table.pivot(index=["row", "turn"], columns="column", values="value")
    wide = wide.reindex(wide.index.union([(row, 0) for row in range(len(rows))])).reset_index()
    wide["time"] = clock.time(rows)[wide["row"]]
    for name, _, times, values in (one.column for one in forcings if one.column):
        wide[name] = pd.Series(values, times).reindex(rows).to_numpy()[wide["row"]]
    return wide.drop(columns=["row", "turn"])


def smoothed(model, table, units):
    result = enkbs.smooth(model, table)
    return {
        stage: (result[f"{stage}_mean"].values / units, result[f"{stage}_std"].values / units)
        for stage in ("filter", "smoother")
    }


def weighted_sum(weights, names):
    terms = [f"({float(w)})*{name}" for w, name in zip(weights, names, strict=True) if w]
    return " + ".join(terms) or "0"
