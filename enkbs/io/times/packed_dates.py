"""Dates written as one number: 200112, 202001010030, or the seconds since 1970."""

import re

import numpy as np
import pandas as pd

from enkbs.base.arrays import Floats
from enkbs.io.tables.columns import Table

_FORMATS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ABSOLUTE = re.compile(r"(day|month) as %y%m(%d)?\.%f")  # as CDO writes
_UNIX_UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_UNIX_END = 4.2e9  # the year 2103


def packed(table: Table, column: int, values: Floats, expected: bool) -> np.ndarray | None:
    """The dates, if that is what the numbers are.

    Where a date is `expected`, or has eight digits, the first row decides, and a later one that is
    no date is an error. Elsewhere every row must be a date of recent centuries.
    """
    digits = len(f"{values[0]:.0f}")
    if digits not in _FORMATS or values[0] % 1 or (digits == 7 and not expected):
        return None
    first = _parse(values[:1], digits)
    recent = (1900 if digits == 10 else 1800) <= values[0] // 10 ** (digits - 4) < 2200
    decided = digits == 8 or (expected and digits != 10)
    if pd.isna(first[0]) or not (recent or (decided and values[0] < 3 * 10 ** (digits - 1))):
        return None
    dates = _parse(values, digits)
    if not pd.isna(dates).any():
        return dates
    if not decided and pd.isna(dates).mean() > 0.1:
        return None
    raise table.error(
        int(pd.isna(dates).argmax()), column, f"is not a date, as {values[0]:.0f} is."
    )


def absolute(table: Table, column: int, values: Floats, note: str) -> np.ndarray | None:
    """The dates of a unit such as `day as %Y%m%d.%f`, in which the fraction is of that day."""
    if not (match := _ABSOLUTE.fullmatch(note.strip().casefold())):
        return None
    starts = _parse(np.floor(values), 8 if match[1] == "day" else 6)
    if pd.isna(starts).any():
        raise table.error(int(pd.isna(starts).argmax()), column, f"is not a {note}.")
    period = starts.astype("datetime64[D]" if match[1] == "day" else "datetime64[M]")
    lengths = ((period + 1).astype("datetime64[s]") - period.astype("datetime64[s]")).astype(float)
    return starts + np.round(values % 1 * lengths).astype("timedelta64[s]")


def unix(values: Floats, earliest: float) -> np.ndarray | None:
    """The dates of seconds since 1970, or of thousandths of them and so on, from `earliest` on."""
    for per_second in _UNIX_UNITS.values():
        if earliest <= values.min() / per_second and values.max() / per_second < _UNIX_END:
            return np.round(values * (1e6 / per_second)).astype("datetime64[us]")
    return None


def _parse(values: Floats, digits: int) -> np.ndarray:
    texts = pd.Series([f"{value:.0f}" if value % 1 == 0 else "" for value in values])
    texts = texts.where(texts.str.len() == digits)
    late = texts.str[8:10] == "24"  # the end of a day
    texts = texts.where(~late, texts.str[:8] + "00" + texts.str[10:])
    dates = pd.to_datetime(texts, format=_FORMATS[digits], errors="coerce")
    valid = dates.dt.strftime(_FORMATS[digits]) == texts  # the parser would take 1 digit for 2
    return (dates.where(valid) + pd.to_timedelta(late.astype(int), "D")).to_numpy("datetime64[us]")
