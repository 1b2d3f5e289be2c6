"""Dates from week numbers, in the ISO system or in that of US epidemiological (MMWR) weeks."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from enkbs.base.arrays import Integers
from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.errors import warn
from enkbs.io.tables.columns import Table, bare
from enkbs.io.tables.numbers import numbers
from enkbs.io.times.time_columns import PART_OF, TimeColumns

# In both systems, week 1 is the one that holds 4 January. They differ in the day that starts a
# week, and therefore in which years have 53 weeks.
FIRST_WEEKDAY = {"iso_week": "Mon", "mmwr_week": "Sun"}
_YEAR = r"(1[89]\d\d|2[01]\d\d)"
_YEAR_AND_WEEK = re.compile(rf"{_YEAR}(?:([-/ ]?[Ww])|[-/ ]|(?=\d\d))(\d\d?)(?:\.0)?")
_WITH_A_DAY = re.compile(rf"{_YEAR}-?[Ww]\d\d-?\d")
_LIKE_A_MONTH = re.compile(rf"[Ww]?\d\d?[-/. ]{_YEAR}|{_YEAR}[.,](?!0+$)\d\d?")  # 01/2021, 2021.01
_FORMATTED_NUMBER = re.compile(r"\d{3}[^\d:/-]?\d{3}([.,]0+)?")  # such as 202,053


def dates_of_weeks(
    table: Table, column: int, years: Integers, weeks: Integers, time_in: str | None
) -> np.ndarray:
    """Return the first day of each week. A week 53 decides the system, unless that is stated."""
    stated = time_in or bare(table.names[column]).casefold()
    systems = [stated] if stated in FIRST_WEEKDAY else list(FIRST_WEEKDAY)
    fitting = [system for system in systems if (weeks <= _weeks_in(years, system)).all()]
    if not fitting:
        row = int((weeks > _weeks_in(years, systems[0])).argmax())
        raise table.error(
            row,
            column,
            f"is a week that {years[row]} does not have, and the record's weeks do not fit "
            f"{' or '.join(systems)} numbering. Give the first day of each week as a date.",
        )
    _require_years_of_weeks(table, column, years, weeks)
    if len(fitting) > 1:
        _warn_of_skipped_week(table, years, weeks)
    return (_start_of_year(years, fitting[0]) + 7 * (weeks - 1)).astype("datetime64[us]")


def packed_weeks(
    table: Table, found: TimeColumns, has_time_unit: bool, reading: Reading
) -> tuple[np.ndarray, set[int]] | None:
    """Return the dates of cells such as 202053 or 2020-W53 and the columns used, or else None."""
    column = found.main
    if column is None and not found.parts.keys() & {"year", "quarter", "month", "doy"}:
        column = found.parts.get("week")
    is_stated = reading.time_in in FIRST_WEEKDAY
    if column is None or (reading.time_in and not is_stated):
        return None
    labels = bare(table.names[column]), table.unit(column)
    is_named_week = any(PART_OF.get(label.casefold()) == "week" for label in labels)
    cells = table.columns[column]
    first = str(cells[0]).strip()
    if _WITH_A_DAY.match(first):
        problem = "has a day after its week. Write it as a date, or put the day in a column `day`."
        raise table.error(0, column, problem)
    if is_named_week and all(_LIKE_A_MONTH.fullmatch(str(cell).strip()) for cell in cells):
        count = option("time_in", "week")
        problem = f"may be a year and a week. Write it as 2020-W53, or give {count} for a count."
        raise table.error(0, column, problem)
    if _FORMATTED_NUMBER.fullmatch(first):
        cells = numbers(table, column, reading)
    if not is_stated and not _YEAR_AND_WEEK.fullmatch(str(cells[0]).strip()):
        return None
    matches = [_YEAR_AND_WEEK.fullmatch(str(cell).strip()) for cell in cells]
    years, weeks = np.array([(m[1], m[3]) if m else (0, 0) for m in matches], int).T
    invalid = (weeks < 1) | (weeks > 53)
    has_letter = bool(matches[0] and matches[0][2])
    if is_stated or has_letter or (is_named_week and has_time_unit):
        table.reject(invalid, column, "is not a year and a week; write it as 2020-W53.")
    else:
        # Months never pass 12, and a plain count does not jump from 52 or 53 to the next 01.
        ordered = np.unique(100 * years + weeks)
        turns_the_year = np.isin(np.diff(ordered), (48, 49)) & (ordered[1:] % 100 == 1)
        if invalid.any() or not turns_the_year.any():
            return None
    dates = dates_of_weeks(table, column, years, weeks, reading.time_in)
    if (day := found.parts.get("day")) is not None:
        days = pd.to_numeric(pd.Series(table.columns[day]), errors="coerce").to_numpy(float)
        if (valid := np.isin(days, range(1, 8))).all():
            return dates + (days - 1).astype("timedelta64[D]"), {column, day}
        if found.main is None:  # beside a column called time or date, it may count something else
            table.reject(~valid, day, "is not a day of the week from 1 to 7.")
    return dates, {column}


def _require_years_of_weeks(table: Table, column: int, years: Integers, weeks: Integers) -> None:
    """A week that spans New Year is put a year off if it is given with the calendar year."""
    steps = np.diff(52 * years + weeks)
    turns = np.abs(np.diff(weeks)) >= 51
    # Such a row is a year from both of its neighbours, which lie on the same side of it.
    suspects = np.flatnonzero(np.abs(np.abs(steps) - 52) <= 2)
    for out, back in pairwise(suspects):
        stray = slice(out + 1, back + 1)
        at_new_year = np.isin(weeks[stray], (1, 52, 53)).all() and (turns[out] or turns[back])
        if at_new_year and steps[out] * steps[back] < 0 and not steps[out + 1 : back].any():
            raise table.error(
                int(out) + 1,
                column,
                "is a year away from the rows beside it. A week that spans New Year needs the "
                "year to which the week belongs, and not the calendar year.",
            )


def _start_of_year(years: Integers, system: str) -> np.ndarray:
    fourth_of_january = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]") + 3
    return np.busday_offset(fourth_of_january, 0, "backward", FIRST_WEEKDAY[system])


def _weeks_in(years: Integers, system: str) -> Integers:
    return (_start_of_year(years + 1, system) - _start_of_year(years, system)).astype(int) // 7


def _warn_of_skipped_week(table: Table, years: Integers, weeks: Integers) -> None:
    """Warn where ISO numbering leaves a gap at the turn of a year, and MMWR numbering does not."""
    turning = np.intersect1d(years[weeks == 52], years[weeks == 1] - 1)
    skipped = turning[_weeks_in(turning, "iso_week") > _weeks_in(turning, "mmwr_week")]
    if skipped.size:
        warn(
            f"{table.source} is read in ISO weeks, so it has a gap at week 53 of {skipped[0]}. US "
            f"epidemiological weeks have no such week. Give {option('time_in', 'mmwr_week')} "
            f"for those, or {option('time_in', 'iso_week')} to confirm the gap."
        )
