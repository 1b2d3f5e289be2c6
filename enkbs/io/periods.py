"""Totals whose periods the source states, as the `bounds` of a CF time do."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.base.arrays import Floats, Integers
from enkbs.base.ragged import Ragged, read_ragged
from enkbs.base.settings import Reading
from enkbs.errors import InputError, quietly
from enkbs.io.replicates import Rows
from enkbs.io.tables.columns import Table
from enkbs.io.times.model_time import Times, read_times
from enkbs.io.times.origin import counted_from_start
from enkbs.models.model import Model

_ROUNDING = 1e-4  # of the shortest period: two times that are closer than this are the same


def at_ends_of_periods(
    record: xr.Dataset, table: Table, column: int, rows: Rows, model: Model, reading: Reading
) -> xr.Dataset:
    """Move each total to the upper bound of its period, and mark the lower one in `restart`.

    `column` is the table's time, and `rows` are the rows of the table that made the record.
    """
    names = record["variable"].values.tolist()
    totals = [name for name, one in model.measurements.items() if one.total and name in names]
    if not totals:
        return record
    backfilled = [name for name, kind in model.inputs.items() if kind == "backfill"]
    moves = np.isin(names, [*totals, *backfilled, *_inputs_of_errors(totals, model)])
    has_value = record["state"].notnull().values
    stays = has_value[:, ~moves].any(axis=1)
    own, lower, upper = _periods(table, column, rows)

    cells = np.concatenate([own[stays], lower, upper])
    distinct, places = _distinct(cells, _ROUNDING * (upper - lower).min())
    own_rows, lower_rows, upper_rows = np.split(places, [stays.sum(), len(cells) - len(upper)])
    times = _as_model_time(table, column, distinct, model, reading)
    coords: dict[str, Any] = {"time": ("time", times.time, record["time"].attrs), "variable": names}
    if times.dates is not None:
        coords["date"] = "time", times.dates

    result = xr.Dataset(coords=coords, attrs=record.attrs)
    # By time of the record and by column, the row of the result that its values go to, or −1.
    targets = np.full(has_value.shape, -1)
    targets[stays] = own_rows[:, None]
    targets[:, moves] = np.where(has_value, upper_rows[:, None], -1)[:, moves]
    single = Ragged(np.ones(len(targets), int))
    state = _moved(record["state"].values, single, targets, len(distinct))[1]
    result["state"] = ("time", "variable"), state
    if keys := [key for key in ("replicates", "censored") if key in record]:
        layout, tables = read_ragged(record, *keys)
        for key, values in zip(keys, tables, strict=True):
            new_layout, moved = _moved(values, layout, targets, len(distinct))
            result = result.assign(new_layout.stored(key, moved, "replicate", "variable"))

    restart = np.full(result["state"].shape, np.nan)
    table_rows = np.arange(len(rows.time))[rows.first]
    for j in map(names.index, totals):
        periods = np.flatnonzero(has_value[:, j])
        periods = periods[np.argsort(lower_rows[periods], kind="stable")]
        if (overlaps := lower_rows[periods[1:]] < upper_rows[periods[:-1]]).any():
            first = overlaps.argmax()
            raise _overlap(table, *table_rows[periods[first : first + 2]])
        restart[lower_rows[periods], j] = 1
    return result.assign(restart=(("time", "variable"), restart))


def _moved(values: Floats, layout: Ragged, targets: Integers, times: int) -> tuple[Ragged, Floats]:
    """Move the values of each time and column of a ragged table to their target time."""
    counts = np.ones(times, int)
    sources = np.nonzero(targets >= 0)[0]
    np.maximum.at(counts, targets[targets >= 0], layout.counts[sources])
    new = Ragged(counts)
    readings, columns = np.nonzero(targets[layout.rows] >= 0)
    places = new.starts[targets[layout.rows[readings], columns]] + layout.ranks[readings]
    moved = np.full((new.size, values.shape[1]), np.nan)
    moved[places, columns] = values[readings, columns]
    return new, moved


def _inputs_of_errors(totals: Sequence[str], model: Model) -> set[str]:
    """Name the inputs that only give the error or the trials of totals, and so move with them."""
    of_totals: set[str] = set()
    of_others = {*model.driven_by, *model.initial_inputs, *model.events}
    for name, measurement in model.measurements.items():
        (of_totals if name in totals else of_others).update(measurement.names)
        of_others.update(measurement.value.names)
    return (of_totals - of_others).intersection(model.inputs)


def _periods(table: Table, column: int, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each time of the record with its two bounds, all as the table has them."""
    first, second = (table.columns[at] for at in table.bounds[column])
    wrong = pd.isna(first) | pd.isna(second) | (first == second)
    table.reject(wrong, column, "has no period between its two bounds.")
    own = table.columns[column]
    if (own.dtype.kind in "fiu") != (first.dtype.kind in "fiu"):
        raise InputError(
            f"{table.source}: of {table.names[column]} and its bounds, one has dates and the other "
            "numbers. Give both in the same form."
        )
    lower, upper = np.minimum(first, second), np.maximum(first, second)
    one, other = rows.numbers[rows.layout.starts[rows.layout.rows]], rows.numbers
    if (differs := (lower[one] != lower[other]) | (upper[one] != upper[other])).any():
        raise _overlap(table, one[differs][0], other[differs][0])
    return own[rows.first], lower[rows.first], upper[rows.first]


def _distinct(cells: np.ndarray, rounding: Any) -> tuple[np.ndarray, Integers]:
    """Sort the times and merge those that differ by rounding. Also return each cell's index."""
    ordered, places = np.unique(cells, return_inverse=True)
    is_new = np.append(True, np.diff(ordered) > rounding)
    return ordered[is_new], (np.cumsum(is_new) - 1)[places]


def _as_model_time(
    table: Table, column: int, cells: np.ndarray, model: Model, reading: Reading
) -> Times:
    """Read other times as if they stood in the table's time column."""
    alone = replace(
        table,
        names=[table.names[column]],
        columns=[cells],
        lines=None,
        units={0: table.unit(column)},
        in_utc=frozenset({0} if column in table.in_utc else ()),
    )
    reading = reading.model_copy(update={"time_column": table.names[column]})
    with quietly():  # any warning has been given for the column itself
        return counted_from_start(read_times(alone, (), model.time_unit, reading), model)


def _overlap(table: Table, one: int, other: int) -> InputError:
    return InputError(
        f"{table.source}: the period of {table.place(other)} overlaps that of {table.place(one)}, "
        "but a total must begin at or after the end of the one before it. If the values accumulate "
        "from a common start, give their differences."
    )
