"""Rows of a table that share a time. They are replicates, in the columns that have an error."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.base.options import option
from enkbs.base.ragged import Ragged
from enkbs.errors import InputError, warn
from enkbs.io.tables.columns import Table
from enkbs.io.tables.layouts import advice_on_runs
from enkbs.models.events import names_read_by
from enkbs.models.model import Model


class Rows:
    """The rows of a table in order of time. In that order they are the record's readings."""

    def __init__(self, time: Floats) -> None:
        self.time = time
        self.order: slice | Integers = slice(None)
        self.first: slice | Integers = slice(None)  # the first row of each time, in order
        counts = np.ones(len(time), int)
        if not (time[1:] > time[:-1]).all():
            self.order = np.argsort(time, kind="stable")
            starts = np.flatnonzero(np.diff(time[self.order], prepend=-np.inf))
            self.first = self.order[starts]
            counts = np.diff(starts, append=len(time))
        self.layout = Ragged(counts)

    @property
    def repeat(self) -> bool:
        return self.layout.widest > 1

    @property
    def numbers(self) -> Integers:
        """Return the row of the table for each reading."""
        return np.arange(len(self.time))[self.order]

    def count_repeats(self, keys: np.ndarray) -> int:
        """Count the rows that have the same time and the same key as an earlier one."""
        order = np.lexsort([keys, self.time])
        return int(((np.diff(self.time[order]) == 0) & (np.diff(keys[order]) == 0)).sum())

    def first_values(self, replicates: Floats) -> Floats:
        """Reduce (reading, column) to (time, column), by the first value that is not missing."""
        return np.take_along_axis(replicates, self.layout.first_present(replicates), axis=0)


def check_replicates(
    table: Table, rows: Rows, columns: Mapping[str, int], replicates: Floats, model: Model
) -> None:
    """Refuse repeated times unless a column has an observation error and the others agree."""
    measured = {name for name, one in model.measurements.items() if one.has_error}
    if measured.isdisjoint(columns):
        first = rows.layout.starts[(rows.layout.counts > 1).argmax()]
        raise _duplicate(table, rows.numbers[first : first + 2], "")
    share_values(table, rows, list(columns), replicates, model, columns.keys() - measured)


def share_values(
    table: Table,
    rows: Rows,
    names: Sequence[str],
    replicates: Floats,
    model: Model,
    single: Collection[str],
) -> None:
    """Keep one value at each time in the `single` columns, and refuse values that differ.

    An input that only describes its own row's observation, such as its error, may differ. On
    a grid any input may, since the rows are at different sites.
    """
    shared = model.driven_by.union(
        model.initial_inputs,
        model.events,
        *map(names_read_by, model.events.values()),
        *(one.predicted.names for one in model.measurements.values()),
    )
    for name, values in zip(names, replicates.T, strict=False):
        if name not in single or (name in model.inputs and name not in shared):
            continue
        layout = rows.layout
        first = layout.first_present(values[:, None])[:, 0]
        common = values[first]
        differs = np.isfinite(values) & (values != common[layout.rows])
        if name in model.events and not model.grid:  # two equal doses would pass for one
            differs = np.isfinite(values) & (np.arange(len(values)) != first[layout.rows])
        if differs.any():
            if model.grid and name not in model.events:
                continue
            pair = [first[layout.rows[differs.argmax()]], differs.argmax()]
            raise _duplicate(table, rows.numbers[pair], f", with another {name}")
        values[:] = np.nan
        values[layout.starts[:-1]] = common


def warn_if_not_replicates(
    table: Table, rows: Rows, unused: list[int], replicates: Floats, may_tie: bool
) -> None:
    """Several subjects, files that overlap and a change of the clocks all repeat times.

    Counts and limits `may_tie`, so equal rows of those are no sign of copies.
    """
    later = rows.layout.ranks > 0
    firsts = replicates[rows.layout.starts[rows.layout.rows[later]]]
    labels = [
        i for i in unused if "rep" not in table.names[i].casefold() and _is_label(table, rows, i)
    ]
    if labels:
        doubt = f"the column {table.names[labels[0]]!r} tells them apart. {advice_on_runs()}"
    elif not may_tie and np.array_equal(firsts, replicates[later], True):
        doubt = "they are copies. If they are not new measurements, remove them."
    elif (np.diff(rows.time) < 0).any() and (np.diff(rows.time) > 0).any():
        doubt = (
            f"the times go back in between. If clocks were changed, give {option('time_zone')}. "
            f"{advice_on_runs()}"
        )
    else:
        return
    first = table.place(rows.numbers[later].min())
    warn(
        f"{table.source}: {later.sum()} row(s) repeat a time, first on {first}, and are read as "
        f"replicates of one system. But {doubt}"
    )


def _is_label(table: Table, rows: Rows, column: int) -> bool:
    """Say whether a column has a few values, each of which occurs at most once at each time."""
    names, codes = np.unique([str(cell) for cell in table.columns[column]], return_inverse=True)
    return len(names) <= len(codes) / 2 and not rows.count_repeats(codes)


def _duplicate(table: Table, pair: Integers, detail: str) -> InputError:
    first, second = pair
    return InputError(
        f"{table.source}, {table.place(second)}: a duplicate of the time on {table.place(first)}"
        f"{detail}. Remove one of them, or write the times with more digits. Replicates need an "
        f"error under `measurements`. {advice_on_runs()}"
    )
