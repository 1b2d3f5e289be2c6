"""Tables with any number of readings at each time, and the two ways in which a Dataset holds them.

A *reading* is one row of a record: one replicate, or one site, at one time. A Dataset usually has
its readings by (time, replicate) or (time, site), padded with NaN to the fullest time. Where that
would be mostly padding, it has them along the one dimension `reading` instead. Two variables by
time, `first_reading` and `reading_count`, then say which readings belong to each.
"""

from functools import cached_property

import numpy as np
import xarray as xr

from enkbs.base.arrays import Floats, Integers

_ALWAYS_PADDED = 10**6  # readings, with the padding
_MAX_PADDING = 4  # beyond that, the most readings with the padding for each one without it


class Ragged:
    """The readings of time k are those from `starts[k]` up to `starts[k + 1]`, and at least one."""

    def __init__(self, counts: Integers) -> None:
        self.counts = counts
        self.starts = np.append(0, np.cumsum(counts))
        self.size = int(self.starts[-1])
        self.widest = int(counts.max(initial=1))

    @cached_property
    def rows(self) -> Integers:
        """For each reading, the index of its time."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def ranks(self) -> Integers:
        """For each reading, how many come before it at its time."""
        return np.arange(self.size) - self.starts[:-1].repeat(self.counts)

    def at(self, k: int) -> slice:
        return slice(self.starts[k], self.starts[k + 1])

    def select(self, rows: slice | Integers) -> tuple["Ragged", Integers]:
        """The layout of some of the times, and the readings that they have."""
        some = Ragged(self.counts[rows])
        return some, self.starts[:-1][rows][some.rows] + some.ranks

    def sums(self, values: np.ndarray) -> np.ndarray:
        """By time, from values by reading."""
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def first_present(self, values: Floats) -> Integers:
        """(time, column): the first reading that is not NaN, or the last if all are."""
        last = self.starts[1:][self.rows, None] - 1
        readings = np.where(np.isnan(values), last, np.arange(self.size)[:, None])
        return np.minimum.reduceat(readings, self.starts[:-1], axis=0)

    def stored(self, key: str, values: np.ndarray, *dimensions: str) -> dict[str, xr.Variable]:
        """The variables that hold a table. Padded, it has the dimensions (time, *dimensions)."""
        shape = len(self.counts), self.widest
        if shape[0] * shape[1] > max(_ALWAYS_PADDED, _MAX_PADDING * self.size):
            return {
                key: xr.Variable(("reading", dimensions[1]), values),
                "first_reading": xr.Variable("time", self.starts[:-1]),
                "reading_count": xr.Variable("time", self.counts),
            }
        padding = np.nan if values.dtype.kind == "f" else 0
        padded = np.full((*shape, values.shape[1]), padding, values.dtype)
        padded[self.rows, self.ranks] = values
        return {key: xr.Variable(("time", *dimensions), padded)}


def read_ragged(dataset: xr.Dataset, *keys: str) -> tuple[Ragged, list[Floats]]:
    """Tables in either layout, as arrays by reading. A time without readings gets one of NaN.

    Padding is recognised in the first table.
    """
    if "reading" in dataset[keys[0]].dims:
        tables = [dataset[key].transpose("reading", ...).values for key in keys]
        firsts, counts = (
            np.nan_to_num(dataset[key].values).astype(int)
            for key in ("first_reading", "reading_count")
        )
    else:
        padded = [dataset[key].transpose("time", ...).values for key in keys]
        times, width = padded[0].shape[:2]
        tables = [one.reshape(times * width, *one.shape[2:]) for one in padded]
        used = ~np.isnan(padded[0].reshape(times, width, -1)).all(axis=2)
        firsts = width * np.arange(times)
        counts = np.where(used.any(axis=1), width - used[:, ::-1].argmax(axis=1), 0)
    layout = Ragged(np.maximum(counts, 1))
    readings = firsts[layout.rows] + layout.ranks
    found = [table[readings].astype(float, copy=False) for table in tables]
    for table in found:
        table[counts[layout.rows] == 0] = np.nan
    return layout, found
