"""Dates from text. A spelling that can be read in two ways is refused, never guessed."""

import re
import warnings

import numpy as np
import pandas as pd

from enkbs.io.columns import Table

_YEAR_FIRST = re.compile(r"(\d{4})[-/.年M](\d\d?)(?:[-/.月](\d\d?)日?)?([T ].*)?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)?([T ].*)?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d),?( .*)?")
_MONTH_YEAR = re.compile(r"(\d\d?)[-/.](\d{4})")
_SHORT_YEAR = re.compile(r"((?:\d\d?[- ])?[A-Za-z]{3,9}[- ])(\d\d)")
_QUARTER = re.compile(r"(\d{4})-?Q([1-4])")


def parse_dates(table: Table, column: int, order: str | None) -> np.ndarray:
    """The column as datetime64, in UTC where it has zones. `order` is `dmy`, `mdy` or None."""
    texts = [" ".join(str(cell).split()).strip("'") for cell in table.columns[column]]
    day_first = order == "dmy" if order else _day_first(table, column, texts)
    spelt = [_year_first(text, day_first) for text in texts]
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(pd.Series(spelt), format="ISO8601", errors="coerce", utc=True)
        if (rest := dates.isna()).any():  # names of months, and twelve-hour clocks
            others = pd.Series(spelt)[rest].where(
                lambda s: s.str.contains(r"\d{4}") & s.str.contains("[A-Za-z:]")
            )
            parsed = pd.to_datetime(others, format="mixed", errors="coerce", utc=True)
            dates = dates.dt.as_unit("us").fillna(parsed.dt.as_unit("us"))
    if dates.isna().any():
        raise table.error(
            int(dates.isna().argmax()), column, "is not a date; write it as 1999-12-31."
        )
    ordered = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    if not ordered and not re.search(r"\d{4}", texts[0]):
        raise table.error(0, column, "leaves the century unclear; write years with four digits.")
    return dates.dt.tz_localize(None).to_numpy("datetime64[us]")


def _day_first(table: Table, column: int, texts: list[str]) -> bool:
    found = [
        (row, match) for row, text in enumerate(texts) if (match := _YEAR_LAST.fullmatch(text))
    ]
    days = [row for row, match in found if int(match[1]) > 12]
    months = [row for row, match in found if int(match[3]) > 12]
    if days and months:
        problem = f"has the month first, but {table.place(days[0])} has the day first."
        raise table.error(months[0], column, problem)
    unclear = [row for row, match in found if int(match[1]) != int(match[3]) and match[2] != "."]
    if unclear and not (days or months):
        problem = "may have the day or the month first. Say which with --date-order dmy or mdy."
        raise table.error(unclear[0], column, problem)
    return not months


def _full_year(year: str) -> str:
    return year if len(year) == 4 else ("19" if int(year) > 68 else "20") + year


def _year_first(text: str, day_first: bool) -> str:
    clock: str | None = ""
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        year, month, day, clock = match.groups()
    elif match := _YEAR_LAST.fullmatch(text):
        month, day = match.group(3, 1) if day_first else match.group(1, 3)
        year, clock = _full_year(match[4]), match[5]
    elif match := _MONTH_YEAR.fullmatch(text):
        year, month, day = match[2], match[1], "1"
    elif match := _QUARTER.fullmatch(text):
        year, month, day = match[1], str(3 * int(match[2]) - 2), "1"
    elif match := _SHORT_YEAR.fullmatch(text):
        return match[1] + _full_year(match[2])
    else:
        return text
    return f"{year}-{month:0>2}-{day or 1:0>2}{clock or ''}" if int(month) <= 12 else ""
