"""Clock times and months that pass for plain numbers: 0945 (HHMM) and 2020.12 (YYYY.MM)."""

import re

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.base.options import option
from enkbs.io.tables.columns import Table

HHMM, YEAR_DOT_MONTH = "hhmm", "yyyy.mm"  # as `time_in`, or as the note in a header
# A plain number ends in 00 to 59 with a chance of 0.6, so this many do with a chance of 0.0005.
_TELLING_MINUTES = 15


def is_padded_clock(table: Table, column: int) -> bool:
    """Whether every cell is a valid HHMM of four digits, and leading zeros make it so."""
    cells = table.columns[column]
    if not all(re.fullmatch(r"([01]\d|2[0-3])[0-5]\d|2400", str(cell)) for cell in cells):
        return False
    return min(map(int, cells)) < 1000 and max(map(int, cells)) >= 100


def hhmm_seconds(
    table: Table, column: int, values: Floats, is_stated: bool, has_time_unit: bool
) -> Floats | None:
    """The seconds since midnight, or None if the values are plain numbers."""
    hours, minutes = np.divmod(values, 100)
    invalid = (values % 1 != 0) | (values < 0) | (values > 2400) | (minutes >= 60)
    if is_stated and invalid.any():
        raise table.error(int(invalid.argmax()), column, "is not a clock time such as 0945.")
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
    is_irregular_clock = len(np.unique(minutes)) >= _TELLING_MINUTES and across < 3 * within
    return bool(across == within or is_irregular_clock)


def dotted_months(
    table: Table, column: int, values: Floats, is_stated: bool, is_named_date: bool
) -> np.ndarray | None:
    """The dates of values written as YYYY.MM, or None if they are decimal years or model time."""
    if not is_stated and not 1800 <= values.min() <= values.max() < 2200:
        return None
    years = np.floor(values).astype(int)
    months = _months_after_dot(table, column, values)
    invalid = (months < 1) | (months > 12)
    if is_stated and invalid.any():
        raise table.error(int(invalid.argmax()), column, "is not a month such as 2020.12.")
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
    """The result is 0 where the fraction is no whole number of hundredths."""
    hundredths = 100 * (values % 1)
    months = np.where(np.abs(hundredths - hundredths.round()) < 0.02, hundredths.round(), 0)
    if np.isin(months, (11, 12)).any() and np.isin(months, range(20, 100, 10)).any():
        # Without a leading zero, only the text tells January, 2020.1, from October, 2020.10.
        digits = [re.split("[.,]", str(cell))[-1] for cell in table.columns[column]]
        return np.array([int(text) if text.isdecimal() else 0 for text in digits])
    return months.astype(int)
