"""A record without a model: which of its columns are series of numbers, and its unit of time."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing, warn
from enkbs.io.request import Request
from enkbs.io.sources import Observations, read_source
from enkbs.io.tables.columns import Table, bare
from enkbs.io.tables.numbers import numbers
from enkbs.io.times.model_time import read_times
from enkbs.io.times.time_columns import locate
from enkbs.io.times.units import SECONDS, seconds_in
from enkbs.models.names import is_name

_UNITS = "year", "month", "day", "hour", "minute", "second", "millisecond"
_NUMERIC = re.compile(r"\s*[<>≤≥=]*\s*[-+−]?[.,]?\d[\d.,eE+-]*\s*")


class Series(NamedTuple):
    columns: dict[str, str]  # by a name that a model can have, the column's own
    time_unit: str | None


def find_series(
    source: Observations,
    reading: Reading,
    run_column: str | None,
    only: Sequence[str] | None,
    least: int = 2,
) -> Series:
    """Find the columns that vary, or `only` these. `reading.columns` may give them names."""
    table = read_source(source, Request(reading, run_column=run_column))
    renamed = {table.find(column, "column"): name for name, column in reading.columns.items()}
    places = {name: i for i, name in renamed.items()}
    wanted = {places[name] if name in places else table.find(name, "column") for name in only or ()}
    taken = {*wanted, *renamed, *([table.find(run_column, "run column")] if run_column else [])}
    unit, used = _choose_time_unit(table, taken, reading)
    rest = [
        i for i, name in enumerate(table.names) if name and i not in used | (taken - {*renamed})
    ]
    chosen = sorted(wanted) or [i for i in rest if _is_series(table, i, reading)]
    if len(chosen) < least:
        raise InputError(
            f"This needs at least {'two' if least > 1 else 'one'} series of numbers, but "
            f"{table.source} has "
            f"{listing(table.names[i] for i in chosen) or 'none'}."
        )
    if left := [] if only else [table.names[i] for i in rest if i not in chosen]:
        warn(f"Left out, since they are text, constant or only count the rows: {listing(left)}.")
    columns = {renamed.get(i) or _as_name(table.names[i]): table.names[i] for i in chosen}
    if len(columns) < len(chosen):
        raise InputError(
            f"{table.source} has columns of nearly the same name among "
            f"{listing(table.names[i] for i in chosen)}. Name them, as with "
            f"{option('columns', {'a': 'NAME'})}."
        )
    return Series(columns, unit)


def _choose_time_unit(
    table: Table, taken: set[int], reading: Reading
) -> tuple[str | None, set[int]]:
    """Return a unit that suits the step, or None for bare numbers, and the time's columns."""
    found = locate(table, taken, reading.time_column)
    named = seconds_in((reading.time_in or found.note).partition(" since ")[0])
    try:
        times = read_times(table, taken, "day" if named else None, reading)
    except InputError:  # as dates and clocks need a unit
        named, times = 1.0, read_times(table, taken, "day", reading)
    if not named:
        return None, times.columns
    steps = np.diff(np.unique(times.time)) * SECONDS["day"]
    step = np.median(steps) if steps.size else 0.0
    return next((unit for unit in _UNITS if SECONDS[unit] < 1.1 * step), _UNITS[-1]), times.columns


def _is_series(table: Table, column: int, reading: Reading) -> bool:
    """A column of mostly numbers counts, so that reading it will name any cell that is not one."""
    cells = table.columns[column]
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm":
        return False
    try:
        values = numbers(table, column, reading)
    except InputError:
        texts = [text for text in map(str, cells) if text.strip()]
        return 2 * sum(bool(_NUMERIC.fullmatch(text)) for text in texts) > len(texts)
    return np.unique(np.diff(values[np.isfinite(values)])).size > 1


def _as_name(header: str) -> str:
    name = re.sub(r"[\W_]*\W[\W_]*", "_", bare(header)).strip("_") or "column"
    return name if is_name(name) and name != "time" else f"_{name}"
