"""Find a table's time column, and turn it into model time."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from enkbs.arrays import Floats
from enkbs.errors import InputError, listing, suggestion
from enkbs.io.columns import DATE_NAMES, TIME_NAMES, Table, bare
from enkbs.io.dates import parse_dates
from enkbs.io.numbers import numbers
from enkbs.settings import Reading

_YEAR = 365.2425 * 86400
SECONDS = {"millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600, "day": 86400}
SECONDS |= {"week": 7 * 86400, "month": _YEAR / 12, "year": _YEAR}
_SHORT = {"ms": "millisecond", "s": "second", "sec": "second", "min": "minute", "h": "hour"}
_SHORT |= {"hr": "hour", "d": "day", "mon": "month", "yr": "year"}
_LIKE_A_DATE = re.compile(
    r"\d\s*[-/.年]\s*\d+\s*[-/.月]\s*\d|^\d+[-/MQ]Q?\d+$|[A-Za-z]{3}.*\d|\dT\d"
)


class Times(NamedTuple):
    column: int
    time: Floats
    dates: np.ndarray | None = None


def _unit(text: str) -> str | None:
    text = text.strip().casefold()
    text = _SHORT.get(text, text.removesuffix("s"))
    return text if text in SECONDS else None


def unit_name(text: str) -> str:
    if unit := _unit(text):
        return unit
    raise InputError(f"time_unit {text!r} is not known. {suggestion(text, SECONDS)}")


def read_times(table: Table, taken: Collection[int], unit: str | None, reading: Reading) -> Times:
    """Numbers are model time unless they have a unit; dates count from the earliest one."""
    unit = unit and unit_name(unit)
    table, column = _locate(table, taken, reading.time_column)
    cells, name = table.columns[column], bare(table.names[column]).casefold()
    dates = _dates(table, column, reading)
    if dates is not None:
        if pd.isna(dates).any():
            raise table.error(int(pd.isna(dates).argmax()), column, "is not a time.")
        return Times(column, _elapsed(table, dates, unit), dates)

    written = _unit(table.unit(column).partition(" since ")[0])
    written = written or (_unit(name) if len(name) > 2 else None)
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "m":
        time, written = cells / np.timedelta64(1, "s"), "second"
        _require_unit(table, unit)
    else:
        time = numbers(table, column, reading)
    if np.isnan(time).any():
        raise table.error(int(np.isnan(time).argmax()), column, "is not a time.")
    if name in DATE_NAMES and not written and unit:
        if not 1000 <= time.min() <= time.max() <= 3000:
            problem = "is a number, not a date. Write dates as 1999-12-31, or name the column time."
            raise table.error(0, column, problem)
        written = "year"
    return Times(column, time * (SECONDS[written] / SECONDS[unit] if written and unit else 1))


def _locate(table: Table, taken: Collection[int], chosen: str | None) -> tuple[Table, int]:
    """The time column. One that is spread over several is joined into a new table."""
    spellings = [bare(name).casefold() for name in table.names]
    free = {name: i for i, name in reversed(list(enumerate(spellings))) if i not in taken}
    if chosen is not None:
        if bare(chosen).casefold() not in free:
            hint = suggestion(chosen, table.names)
            raise InputError(f"{table.source} has no time column {chosen!r}. {hint}")
        return table, free[bare(chosen).casefold()]

    def joined(parts: Sequence[str], pattern: str) -> tuple[Table, int]:
        rows = zip(*(table.columns[free[part]] for part in parts), strict=True)
        cells = [pattern.format(*(str(cell).removesuffix(".0") for cell in row)) for row in rows]
        wider = replace(table, names=[*table.names, "date"], columns=[*table.columns, cells])
        return wider, len(table.columns)

    if {"date", "time"} <= free.keys() and re.match(r"\d\d?:", str(table.columns[free["time"]][0])):
        return joined(["date", "time"], "{} {}")
    for name in TIME_NAMES:
        if name in free:
            if sum(s == name and i not in taken for i, s in enumerate(spellings)) > 1:
                raise InputError(f"{table.source} has two columns called {name!r}; remove one.")
            return table, free[name]
    if {"year", "month"} <= free.keys():
        parts = [part for part in ("year", "month", "day", "hour", "minute") if part in free]
        patterns = "{}-{}", "{}-{}-{}", "{}-{}-{} {:0>2}:00", "{}-{}-{} {:0>2}:{:0>2}"
        return joined(parts, patterns[len(parts) - 2])
    for name, column in sorted(free.items(), key=lambda item: item[1]):
        named = name.startswith("time_") or (len(name) > 2 and _unit(name))
        if named or (column == 0 and _LIKE_A_DATE.search(str(table.columns[0][0]))):
            return table, column
    raise InputError(
        f"{table.source} has no column called time or date among {listing(table.names)}. Name "
        "the one that holds the time with --time-column."
    )


def _dates(table: Table, column: int, reading: Reading) -> np.ndarray | None:
    cells, name = table.columns[column], bare(table.names[column]).casefold()
    if isinstance(cells, np.ndarray) and (cells.dtype.kind == "M" or hasattr(cells[0], "calendar")):
        return cells
    first = str(cells[0]).strip()
    pattern = r"[12]\d{3}[01]\d([0-3]\d)?" if name in DATE_NAMES else r"[12]\d{3}[01]\d[0-3]\d"
    compact = re.fullmatch(pattern, first) and not table.unit(column)
    if getattr(cells, "dtype", np.dtype(object)).kind != "m" and (
        compact or _LIKE_A_DATE.search(first)
    ):
        return parse_dates(table, column, reading.date_order)
    return None


def _require_unit(table: Table, unit: str | None) -> str:
    if unit is None:
        raise InputError(
            f"{table.source} has dates or durations, so the model needs a time_unit "
            f"({listing(SECONDS)}) that says what its t counts."
        )
    return unit


def whole_months(dates: np.ndarray) -> Floats | None:
    """The months since the first, if the dates step by whole months, whatever their lengths."""
    stamps = pd.DatetimeIndex(dates) if dates.dtype.kind == "M" else dates
    months, days = np.array([(12 * date.year + date.month, date.day) for date in stamps]).T
    monthly = len(set(months)) == len(set(dates)) and np.ptp(days) <= 3
    return (months - months.min()).astype(float) if monthly else None


def _elapsed(table: Table, dates: np.ndarray, unit: str | None) -> Floats:
    unit = _require_unit(table, unit)
    if unit in ("month", "year") and (months := whole_months(dates)) is not None:
        return months / (12 if unit == "year" else 1)
    seconds = (dates - dates.min()).astype("timedelta64[us]") / np.timedelta64(1, "s")
    return seconds / SECONDS[unit]
