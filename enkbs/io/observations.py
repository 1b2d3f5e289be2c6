"""Observations from a file, a DataFrame or a Dataset, as one clean `state(time, variable)`."""

import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr

from enkbs.base.options import option, without_option
from enkbs.base.public import public
from enkbs.base.settings import Reading, ReadingOptions, checked
from enkbs.errors import InputError, listing
from enkbs.io.model_files import ModelLike, load_model
from enkbs.io.periods import at_ends_of_periods
from enkbs.io.positions import check_positions, require_axes, with_grid_longitudes
from enkbs.io.quantities import column_metadata, require_same_units
from enkbs.io.replicates import Rows, check_replicates, share_values, warn_if_not_replicates
from enkbs.io.request import Request
from enkbs.io.sources import Observations, earlier_record, listed_sources, read_source
from enkbs.io.tables.columns import Table, match_variables
from enkbs.io.tables.layouts import pivot_long_table
from enkbs.io.tables.measured import read_censored
from enkbs.io.tables.numbers import numbers
from enkbs.io.times.model_time import read_times
from enkbs.io.times.origin import counted_from_start
from enkbs.models.model import Model
from enkbs.models.names import require_known


@public
def read_observations(
    source: Observations, model: ModelLike, **options: Unpack[ReadingOptions]
) -> xr.Dataset:
    """Read a record as every other function would, to see what it makes of it.

    Parameters
    ----------
    source
        A text table, an Excel workbook, a NetCDF file, a DataFrame, a Dataset, a DataArray, a
        dict of arrays, or a pair (times, values).
    model
        It says which columns are wanted, and the unit of time.
    **options
        For a source that is ambiguous: `time_column`, `time_in`, `time_zone`, `date_order`,
        `decimal`, `missing`, `columns`, `where`, `variable`, `header` and `sheet`. On a grid,
        `drop_land=True` leaves out the values on land, which are otherwise an error.

    Returns
    -------
    xarray.Dataset
        `state(time, variable)` in order of time, with NaN where a value is missing. `time` is
        model time, and a dated source also gives `date`. Where rows share a time, `state` has the
        first value and `replicates` all of them. `censored` is −1 where a value is at most the
        number, and 1 where it is at least that. On a grid, the rows of one time are replicates, and
        the axes are among the columns. Those two arrays are by (time, replicate, variable), unless
        they would be large and mostly padding. They are then by (reading, variable), and
        `first_reading` and `reading_count` say which readings each time has.
        If the source gives the bounds of its totals, `restart` is 1
        where the period of each one begins.

    Raises
    ------
    InputError
        With the line of whatever cannot be read, or can be read in two ways.

    Examples
    --------
    >>> table = pandas.DataFrame({"time": [0, 1], "wind": [0.5, None]})
    >>> enkbs.read_observations(table, "dyad", columns={"u": "wind"})["state"].values.ravel()
    array([0.5, nan])
    """
    with without_option("run_column"):
        (record,) = read_records([source], load_model(model), None, **options)
    return record


def read_records(
    sources: Observations | Sequence[Observations],
    model: Model,
    run_column: str | None,
    optional: Collection[str] = (),
    if_present: bool = False,
    **options: Any,
) -> list[xr.Dataset]:
    """Read a record for each source or, with a `run_column`, for each of its values.

    The `optional` columns may be in other files, so a source need not have them even if renamed.
    With `if_present`, a source need not have the run column either. Nor need one of several
    sources if there are other files, which then name it by the stem of its own.

    A record's attribute `run` is its name. That is its value in the run column or in `where`, which
    is also its `run_value`, or else the stem of its file.
    """
    reading = checked(Reading, options)
    named = [*reading.columns, *filter(None, [reading.variable])]
    require_known(named, model.columns, "column in the model called")

    def in_source(names: Iterable[str]) -> list[str]:
        return [reading.columns.get(name, name) for name in names]

    request = Request(
        reading,
        wanted=in_source(model.columns),
        axes=in_source(model.axes),
        inputs=in_source(model.inputs),
        unnamed=list(model.measurements or model.variables),
        run_column=run_column,
        has_totals=any(one.total for one in model.measurements.values()),
    )
    replicable = in_source(name for name, one in model.measurements.items() if one.has_error)
    records, stems = [], []
    listed = listed_sources(sources)
    for number, source in enumerate(listed, 1):
        stem = Path(source).stem if isinstance(source, str | os.PathLike) else ""
        if (record := earlier_record(source, bool(options or run_column))) is not None:
            records.append(record)
            stems.append(stem or str(number))
            continue
        table = read_source(source, request)
        runs = {",".join(map(str, reading.where.values())): table}
        if run_column and optional and len(listed) > 1 and not table.has(run_column):
            runs = {stem or str(number): table}  # the column is then that of a further file
        elif run_column and (table.has(run_column) or not if_present):
            runs = table.split_by(run_column)
        for value, run in runs.items():
            wide = pivot_long_table(run, request.wanted, replicable, reading.time_column)
            found = match_variables(wide.names, list(reading.columns.values()))
            lacking = {name for name in optional if reading.columns.get(name) not in found}
            columns = {name: old for name, old in reading.columns.items() if name not in lacking}
            own = reading.model_copy(update={"columns": columns})
            record = _build_record(_rename_columns(wide, own), model, own)
            records.append(record.assign_attrs(run=value or stem, run_value=value))
            stems.append(stem or str(number))
    require_same_units(records)
    return _named_apart(records, stems) if len(records) > 1 else records


def _named_apart(records: list[xr.Dataset], sources: list[str]) -> list[xr.Dataset]:
    """If two names are alike, put the source before each. Failing that, number the records."""
    pairs = [(one.attrs.get("run", ""), s) for one, s in zip(records, sources, strict=True)]
    for names in (
        [name or source for name, source in pairs],
        [f"{source}:{name}" for name, source in pairs],
        [str(number + 1) for number in range(len(records))],
    ):
        if len(set(names)) == len(names):
            break
    return [one.assign_attrs(run=name) for one, name in zip(records, names, strict=True)]


def _rename_columns(table: Table, reading: Reading) -> Table:
    """Put the model's names on the columns that `reading.columns` gives for them."""
    given = {table.find(column, "column"): name for name, column in reading.columns.items()}
    clashing = match_variables(table.names, list(reading.columns)).values()
    return table.renamed({i: "" for at in clashing for i in at} | given)


def _build_record(table: Table, model: Model, reading: Reading) -> xr.Dataset:
    if not len(table.columns[0]):
        raise InputError(f"{table.source} has no rows of data.")
    found = match_variables(table.names, model.columns)
    if reading.time_column:
        found = {v: at for v, at in found.items() if table.names[at[0]] != reading.time_column}
    axes = model.axes
    if found.keys() <= set(axes):
        raise InputError(
            f"{table.source} has none of the model's columns ({listing(model.columns)}) among "
            f"{listing(table.names)}. Say which is which, as with "
            f"{option('columns', {model.columns[0]: 'NAME'})}."
        )
    if model.grid:
        require_axes(table, model.grid, found)
    for name, at in found.items():
        if len(at) > 1:
            raise InputError(f"{table.source} has {len(at)} columns for {name}; keep one.")
    columns = {name: found[name][0] for name in model.columns if name in found}
    times = read_times(table, set(columns.values()), model.time_unit, reading)
    times = counted_from_start(times, model)

    named = [name for name in columns if name not in axes]
    read = [
        read_censored(table, columns[v], reading, model.measurements.get(v), v in model.inputs)
        for v in named
    ]
    read += [(numbers(table, columns[name], reading), None) for name in axes]
    values = np.column_stack([column for column, _ in read])
    positions = values[:, len(named) :]
    if grid := model.grid:
        positions[:] = with_grid_longitudes(table, grid, columns, positions, reading)
    empty = np.array([np.isnan(column).all() for column, _ in read])
    if empty[: len(named)].all():
        raise InputError(f"{table.source} has no values for {listing(named)}.")
    used = {*times.columns, *columns.values()}
    unused = [i for i, name in enumerate(table.names) if name and i not in used]

    rows = Rows(times.time)
    has_limits = any(sides is not None for _, sides in read)
    if grid:
        present = np.isfinite(values[:, : len(named)]) & ~np.isin(named, list(model.inputs))
        on_land = check_positions(table, grid, columns, positions, present, rows, reading.drop_land)
        if on_land.any():
            values[:, : len(named)][present & on_land[:, None]] = np.nan
            if not present[~on_land].any():
                raise InputError(f"{table.source} has no value at sea.")
    data: dict[str, Any] = {"state": (("time", "variable"), values[rows.first])}
    if rows.repeat:
        replicates = values[rows.order]
        if grid:
            share_values(table, rows, named, replicates, model, model.inputs)
        else:
            check_replicates(table, rows, columns, replicates, model)
            counts = any(one.family.counts for v, one in model.measurements.items() if v in columns)
            warn_if_not_replicates(table, rows, unused, values[rows.order], counts or has_limits)
        data["state"] = ("time", "variable"), rows.first_values(replicates)
        data |= rows.layout.stored("replicates", replicates, "replicate", "variable")
    if has_limits:
        every = [np.zeros(len(values)) if sides is None else sides for _, sides in read]
        sides = np.column_stack(every)[rows.order]
        data |= rows.layout.stored("censored", sides, "replicate", "variable")

    unit = {"units": model.time_unit} if model.time_unit else {}
    coords: dict[str, Any] = {
        "time": ("time", times.time[rows.first], unit),
        "variable": list(columns),
    }
    if times.dates is not None:
        coords["date"] = "time", times.dates[rows.first]
    ignored = listing(table.names[i] for i in unused)
    notes = {"ignored": ignored, "empty": " ".join(np.array(list(columns))[empty])}
    record = xr.Dataset(data, coords, column_metadata(table, columns) | notes)
    record = record.isel(variable=~empty) if empty.any() else record
    if bounded := times.columns & table.bounds.keys():
        return at_ends_of_periods(record, table, min(bounded), rows, model, reading)
    return record
