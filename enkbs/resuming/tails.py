"""The last rows of a record, which a fixed-lag smoother runs through again when it is resumed."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.replicates import read_readings
from enkbs.base.arrays import Floats
from enkbs.base.ragged import Ragged
from enkbs.io.times.origin import date_from_parts, parts_of_date

_BY_TIME, _BY_READING = ("state", "restart"), ("replicates", "censored")


class Tail(NamedTuple):
    """Its first row stands for the filter's saved state, and so has only the inputs.

    An estimator that saves no state has the lag 0, and the whole record as its tail.
    """

    lag: int
    columns: list[str]
    dates: list[list[int]]
    tables: dict[str, Floats]  # as `_tables` gives them

    @property
    def rows(self) -> int:
        return len(self.tables["time"])


def tail_of(problem: Problem, first: int, last: int, lag: int) -> Tail:
    record = problem.record.isel(time=slice(first, last + 1))
    has_values = record["state"][{"time": slice(int(lag > 0), None)}].notnull().any("time")
    used = {*record["variable"][has_values].values, *problem.model.inputs}
    columns = [str(name) for name in record["variable"].values if name in used]
    tables = _tables(record, columns)
    for key in tables.keys() & {"state", *_BY_READING} if lag else ():
        tables[key][: 1 if key == "state" else int(tables["counts"][0])] = np.nan
    # An input's own values may be in rows that are left out.
    for name, values in zip(problem.model.inputs, problem.inputs.T, strict=True):
        if name in columns:
            tables["state"][:, columns.index(name)] = values[first : last + 1]
    dates = record["date"].values if "date" in record.coords else ()
    return Tail(lag, columns, [parts_of_date(date) for date in dates], tables)


def with_tail(tail: Tail, record: xr.Dataset) -> xr.Dataset:
    """Put the tail in place of the record's first row, which stands for the tail's last."""
    columns = list(dict.fromkeys([*tail.columns, *map(str, record["variable"].values)]))
    added = (0, 0), (0, len(columns) - len(tail.columns))
    old = {
        key: np.pad(table, added, constant_values=np.nan) if table.ndim == 2 else table
        for key, table in tail.tables.items()
    }
    new = _tables(record.isel(time=slice(1, None)), columns)
    if "restart" in record:  # the new rows may open a period at the tail's last time
        opened = _tables(record.isel(time=[0]), columns)["restart"][0]
        old["restart"] = _filled(old, "restart")
        old["restart"][-1] = np.fmax(old["restart"][-1], opened)
    both = {key: np.concatenate([_filled(old, key), _filled(new, key)]) for key in {*old, *new}}
    coords = {
        "time": ("time", both["time"], record["time"].attrs),
        "variable": ("variable", columns),
    }
    joined = xr.Dataset(coords=coords, attrs=record.attrs)
    if tail.dates:
        dates = record["date"].values
        earlier = [date_from_parts(parts, dates[0]) for parts in tail.dates]
        joined = joined.assign_coords(date=("time", np.concatenate([earlier, dates[1:]])))
    for key in both.keys() & _BY_TIME:
        joined[key] = ("time", "variable"), both[key]
    for key in both.keys() & _BY_READING:
        layout = Ragged(both["counts"].astype(int))
        joined = joined.assign(layout.stored(key, both[key], "replicate", "variable"))
    return joined


def _tables(record: xr.Dataset, columns: list[str]) -> dict[str, Floats]:
    """Return the times, the readings at each, and the record's tables with these columns."""
    record = record.reindex(variable=columns).transpose("time", ..., "variable")
    layout, values, sides, _ = read_readings(record)
    found = {"time": record["time"].values, "counts": layout.counts}
    found |= {key: record[key].values for key in _BY_TIME if key in record}
    found |= {"replicates": values} if "replicates" in record else {}
    found |= {} if sides is None else {"censored": sides}
    return {key: np.array(table, float) for key, table in found.items()}


def _filled(tables: dict[str, Floats], key: str) -> Floats:
    """Return a table, or what stands for it in a record that has none."""
    if key in tables:
        return tables[key]
    rows = tables["state"] if key == "restart" else tables.get("replicates", tables["state"])
    return rows if key == "replicates" else np.full_like(rows, np.nan)
