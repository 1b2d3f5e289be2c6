"""Rows of a table that share a time. They are replicates, in the columns that have an error."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.base.options import option
from enkbs.errors import InputError, warn
from enkbs.io.tables.columns import Table
from enkbs.io.tables.layouts import advice_on_runs
from enkbs.models.model import Model

_MAX_VALUES = 10**8


class Rows:
    """The rows of a table by time, and by their turn among the rows of that time."""

    def __init__(self, time: Floats) -> None:
        self.time = time
        self.first: slice | Integers = slice(None)  # the first row of each time, in order
        self.table = np.empty((0, 1), int)  # (time, replicate) if a time repeats; −1 for no row
        if (time[1:] > time[:-1]).all():
            return
        order = np.argsort(time, kind="stable")
        starts = np.flatnonzero(np.diff(time[order], prepend=-np.inf))
        self.first = order[starts]
        counts = np.diff(starts, append=len(time))
        if len(starts) * counts.max() > _MAX_VALUES:
            raise InputError(
                f"The time t = {time[self.first[counts.argmax()]]:g} has too many rows."
            )
        if counts.max() > 1:
            self.table = np.full((len(starts), counts.max()), -1)
            self.table[np.arange(counts.max()) < counts[:, None]] = order

    @property
    def repeat(self) -> bool:
        return bool(self.table.size)

    def by_replicate(self, values: Floats) -> Floats:
        """(time, replicate, column) from (row, column)."""
        if not self.repeat:
            return values[self.first][:, None]
        return np.where(self.table[..., None] < 0, np.nan, values[self.table])


def first_values(replicates: Floats) -> Floats:
    """(time, column): the first that is not missing."""
    first = np.isfinite(replicates).argmax(axis=1)
    return np.take_along_axis(replicates, first[:, None], axis=1)[:, 0]


def check_replicates(
    table: Table, rows: Rows, columns: Mapping[str, int], replicates: Floats, model: Model
) -> None:
    """Refuse repeats that have no error, and leave one value where such a column agrees."""
    measured = {name for name, one in model.measurements.items() if one.has_error}
    if measured.isdisjoint(columns):
        k = int((rows.table[:, 1] >= 0).argmax())
        raise _duplicate(table, rows.table[k, :2], "")
    share_values(table, rows, list(columns), replicates, model, columns.keys() - measured)


def share_values(
    table: Table,
    rows: Rows,
    names: Sequence[str],
    replicates: Floats,
    model: Model,
    single: Collection[str],
) -> None:
    """Leave one value at each time in the `single` columns, but for inputs of one reading alone."""
    shared = model.driven_by.union(
        model.initial_inputs, *(one.predicted.names for one in model.measurements.values())
    )
    for name, values in zip(names, np.moveaxis(replicates, 2, 0), strict=False):
        if name not in single or (name in model.inputs and name not in shared):
            continue
        first = first_values(values[..., None])
        if (differs := np.isfinite(values) & (values != first)).any():
            k, other = np.argwhere(differs)[0]
            one = np.isfinite(values[k]).argmax()
            raise _duplicate(table, rows.table[k, [one, other]], f", with another {name}")
        values[:, :1], values[:, 1:] = first, np.nan


def warn_if_not_replicates(
    table: Table, rows: Rows, unused: list[int], replicates: Floats, counts: bool
) -> None:
    """Several subjects, files that overlap and a change of the clocks all repeat times."""
    later = rows.table[:, 1:] >= 0
    seconds = later[:, 0]
    labels = [
        i for i in unused if "rep" not in table.names[i].casefold() and _labels(table, rows, i)
    ]
    if labels:
        doubt = f"the column {table.names[labels[0]]!r} tells them apart. {advice_on_runs()}"
    elif not counts and np.array_equal(replicates[seconds, 0], replicates[seconds, 1], True):
        doubt = "they are copies. If they are not new measurements, remove them."
    elif (np.diff(rows.time) < 0).any() and (np.diff(rows.time) > 0).any():
        doubt = (
            f"the times go back in between. If clocks were changed, give {option('time_zone')}. "
            f"{advice_on_runs()}"
        )
    else:
        return
    first = table.place(rows.table[:, 1:][later].min())
    warn(
        f"{table.source}: {later.sum()} row(s) repeat a time, first on {first}, and are read as "
        f"replicates of one system. But {doubt}"
    )


def _labels(table: Table, rows: Rows, column: int) -> bool:
    """Whether a column has a few values, which each time has at most once."""
    names, codes = np.unique([str(cell) for cell in table.columns[column]], return_inverse=True)
    by_time = np.sort(rows.by_replicate(codes[:, None].astype(float))[..., 0], axis=1)
    return len(names) <= len(codes) / 2 and not (np.diff(by_time, axis=1) == 0).any()


def _duplicate(table: Table, pair: Integers, detail: str) -> InputError:
    first, second = pair
    return InputError(
        f"{table.source}, {table.place(second)}: a duplicate of the time on {table.place(first)}"
        f"{detail}. Remove one of them, or write the times with more digits. Replicates need an "
        f"error under `measurements`. {advice_on_runs()}"
    )
