"""Dates and clock times that are written as numbers: 0945, 2020.12, 20200101 or Unix time."""

import re

import numpy as np
import pandas as pd

from enkbs.base.arrays import Floats, Integers
from enkbs.base.options import option
from enkbs.io.tables.columns import Table

HHMM, YEAR_DOT_MONTH = "hhmm", "yyyy.mm"  # as `time_in`, or as the note in a header
# A plain number ends in 00 to 59 with a chance of 0.6, so this many do with a chance of 0.0005.
_MIN_DISTINCT_MINUTES = 15
_COMPACT_FORMATS = {
    6: "%Y%m",
    7: "%Y%j",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
_CDO_UNIT = re.compile(r"(day|month) as %y%m(%d)?\.%f")
_UNIX_END = 4.2e9  # the year 2103


def is_padded_clock(table: Table, column: int) -> bool:
    """Say whether every cell is a valid four-digit HHMM, and some have a leading zero."""
    cells = table.columns[column]
    if not all(re.fullmatch(r"([01]\d|2[0-3])[0-5]\d|2400", str(cell)) for cell in cells):
        return False
    return min(map(int, cells)) < 1000 and max(map(int, cells)) >= 100


def hhmm_seconds(
    table: Table, column: int, values: Floats, is_stated: bool, has_time_unit: bool
) -> Floats | None:
    """Return the seconds since midnight, or None if the values are plain numbers."""
    hours, minutes = np.divmod(values, 100)
    invalid = (values % 1 != 0) | (values < 0) | (values > 2400) | (minutes >= 60)
    table.reject(is_stated & invalid, column, "is not a clock time such as 0945.")
    if invalid.any():
        return None
    if is_stated or (has_time_unit and is_padded_clock(table, column)):
        return 3600 * hours + 60 * minutes
    if _steps_like_a_clock(np.unique(values)):
        raise table.error(
            int(hours.argmax()),
            column,
            "may be a clock time (HHMM), since the column skips from 59 minutes or fewer to the "
            f"next hundred. Give {option('time_in', HHMM)} if it is, or "
            f"{option('time_in', 'model')} or a unit if the numbers are plain.",
        )
    return None


def _steps_like_a_clock(ordered: Floats) -> bool:
    hours, minutes = np.divmod(ordered, 100)
    steps = np.diff(60 * hours + minutes)
    new_hour = np.diff(hours) > 0
    # A design such as 0, 10, ..., 50, 100 passes one hundred by chance.
    if new_hour.all() or new_hour.sum() < (2 if hours[0] == 0 else 1):
        return False
    across, within = np.median(steps[new_hour]), np.median(steps[~new_hour])
    is_irregular_clock = len(np.unique(minutes)) >= _MIN_DISTINCT_MINUTES and across < 3 * within
    return bool(across == within or is_irregular_clock)


def dotted_months(
    table: Table, column: int, values: Floats, is_stated: bool, is_named_date: bool
) -> np.ndarray | None:
    """Return the dates of YYYY.MM, or None if the values are decimal years or model time."""
    if not is_stated and not 1800 <= values.min() <= values.max() < 2200:
        return None
    years = np.floor(values).astype(int)
    months = _months_after_dot(table, column, values)
    invalid = (months < 1) | (months > 12)
    table.reject(is_stated & invalid, column, "is not a month such as 2020.12.")
    since_1970 = 12 * (years - 1970) + months - 1
    if not is_stated:
        spans_years = np.ptp(years) > 0
        if invalid.any() or np.ptp(months) == 0 or not (spans_years or is_named_date):
            return None
        steps = np.diff(np.unique(since_1970))
        turns_the_year = np.intersect1d(years[months == 12], years[months == 1] - 1).size
        if not (spans_years and (turns_the_year or (len(steps) > 1 and np.ptp(steps) == 0))):
            raise table.error(
                0,
                column,
                "may be a year and a month, or a decimal year. Give "
                f"{option('time_in', YEAR_DOT_MONTH)} or {option('time_in', 'year')}.",
            )
    return since_1970.astype("datetime64[M]").astype("datetime64[us]")


def _months_after_dot(table: Table, column: int, values: Floats) -> Integers:
    """Return the hundredths of each value, or 0 where they are not a whole number."""
    hundredths = 100 * (values % 1)
    months = np.where(np.abs(hundredths - hundredths.round()) < 0.02, hundredths.round(), 0)
    if np.isin(months, (11, 12)).any() and np.isin(months, range(20, 100, 10)).any():
        # Without a leading zero, only the text tells January, 2020.1, from October, 2020.10.
        digits = [re.split("[.,]", str(cell))[-1] for cell in table.columns[column]]
        return np.array([int(text) if text.isdecimal() else 0 for text in digits])
    return months.astype(int)


def compact_dates(table: Table, column: int, values: Floats, expected: bool) -> np.ndarray | None:
    """Return the dates of numbers such as 200112 or 202001010030, or None if they are not dates.

    Where a date is `expected`, or has eight digits, the first row decides, and a later one that is
    no date is an error. Elsewhere every row must be a date of recent centuries.
    """
    digits = len(f"{values[0]:.0f}")
    if digits not in _COMPACT_FORMATS or values[0] % 1 or (digits == 7 and not expected):
        return None
    first = _parse_compact(values[:1], digits)
    recent = (1900 if digits == 10 else 1800) <= values[0] // 10 ** (digits - 4) < 2200
    decided = digits == 8 or (expected and digits != 10)
    if pd.isna(first[0]) or not (recent or (decided and values[0] < 3 * 10 ** (digits - 1))):
        return None
    dates = _parse_compact(values, digits)
    if not decided and pd.isna(dates).mean() > 0.1:
        return None
    table.reject(pd.isna(dates), column, f"is not a date, as {values[0]:.0f} is.")
    return dates


def cdo_dates(table: Table, column: int, values: Floats, note: str) -> np.ndarray | None:
    """Decode CDO's absolute time, `day as %Y%m%d.%f`, in which the fraction is of that day."""
    if not (match := _CDO_UNIT.fullmatch(note)):
        return None
    starts = _parse_compact(np.floor(values), 8 if match[1] == "day" else 6)
    table.reject(pd.isna(starts), column, f"is not a {note}.")
    period = starts.astype("datetime64[D]" if match[1] == "day" else "datetime64[M]")
    lengths = ((period + 1).astype("datetime64[s]") - period.astype("datetime64[s]")).astype(float)
    return starts + np.round(values % 1 * lengths).astype("timedelta64[s]")


def unix_dates(values: Floats, earliest: float) -> np.ndarray | None:
    """Decode s, ms, µs or ns since 1970. Return None if no unit puts them after `earliest`."""
    for per_second in (1.0, 1e3, 1e6, 1e9):
        if earliest <= values.min() / per_second and values.max() / per_second < _UNIX_END:
            return np.round(values * (1e6 / per_second)).astype("datetime64[us]")
    return None


def _parse_compact(values: Floats, digits: int) -> np.ndarray:
    texts = pd.Series([f"{value:.0f}" if value % 1 == 0 else "" for value in values])
    texts = texts.where(texts.str.len() == digits)
    late = texts.str[8:10] == "24"  # the end of a day
    texts = texts.where(~late, texts.str[:8] + "00" + texts.str[10:])
    dates = pd.to_datetime(texts, format=_COMPACT_FORMATS[digits], errors="coerce")
    valid = (
        dates.dt.strftime(_COMPACT_FORMATS[digits]) == texts
    )  # the parser would take 1 digit for 2
    return (dates.where(valid) + pd.to_timedelta(late.astype(int), "D")).to_numpy("datetime64[us]")
