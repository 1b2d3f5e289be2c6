"""Columns of numbers as people write them, with NaN for what is missing."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from enkbs.base.arrays import Floats
from enkbs.base.settings import Reading
from enkbs.errors import warn
from enkbs.io.tables.columns import Table
from enkbs.models.expressions import NUMBER

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "missing", "-", "--", ".", "?"}
_NINES = [10.0**digits - rest for digits in range(2, 11) for rest in (1, 0.1, 0.01)]
_FILL_VALUES = [
    *(-nines for nines in _NINES),
    *(nines for nines in _NINES if nines > 999),
    -32767,
    -32768,
]
_PLAIN = str.maketrans("−–—", "---", " \xa0\u202f\u2009'’")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_NUMBER = re.compile(f"[-+]?{NUMBER}")


def numbers(table: Table, column: int, reading: Reading) -> Floats:
    cells = table.columns[column]
    values = None
    plain = reading.decimal == "." or (not reading.decimal and table.delimiter != ";")
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiub":
        values = cells.astype(float)
    elif not isinstance(cells, np.ndarray) and plain:
        with suppress(ValueError):
            values = np.array(cells, float)
    if values is None:
        values = _parse(table, column, reading)
    if np.isinf(values).any():
        raise table.error(int(np.isinf(values).argmax()), column, "is not finite.")
    return values


def measurements(table: Table, column: int, reading: Reading, spared: Sequence[int] = ()) -> Floats:
    """Numbers, less the fill values: those named, and customary ones far from all the data.

    The rows that are `spared` come back as NaN, and are never taken for fill values.
    """
    values = numbers(table, column, reading)
    values[list(spared)] = np.nan
    named = [float(text) for text in reading.missing if _NUMBER.fullmatch(text)]
    if named:
        values[np.isin(values.astype(np.float32), np.array(named, np.float32))] = np.nan
    if not (np.abs(values) >= 99).any():
        return values
    customary = np.isin(values.round(2), _FILL_VALUES) | (np.abs(values) >= 1e20)
    rest = values[~customary & ~np.isnan(values)]
    if customary.any() and rest.size > 1:
        margin = np.ptp(rest)
        fill = customary & ((values < rest.min() - margin) | (values > rest.max() + margin))
        if fill.any():
            row = int(fill.argmax())
            problem = f"is read as a fill value for missing data, {fill.sum()} time(s) in all."
            warn(str(table.error(row, column, problem)))
            values[fill] = np.nan
    return values


def _texts(table: Table, column: int) -> list[str]:
    return ["" if pd.isna(cell) else str(cell).translate(_PLAIN) for cell in table.columns[column]]


def _parse(table: Table, column: int, reading: Reading) -> Floats:
    mark = _mark(table, column, reading)
    group = "," if mark == "." else "."
    missing = _MISSING | {text.translate(_PLAIN).casefold() for text in reading.missing}
    values = np.full(len(table.columns[column]), np.nan)
    for row, text in enumerate(_texts(table, column)):
        if text.casefold() in missing:
            continue
        whole, point, fraction = text.partition(mark)
        if _GROUPED[group].fullmatch(whole):
            whole = whole.replace(group, "")
        plain = re.sub("[dD]", "e", whole + "." * len(point) + fraction)  # Fortran's exponent
        if group in whole or not _NUMBER.fullmatch(plain):
            hint = "If it means missing, pass it to --missing."
            raise table.error(row, column, f"is not a number with decimal mark {mark!r}. {hint}")
        values[row] = float(plain)
    return values


def _mark(table: Table, column: int, reading: Reading) -> str:
    """The decimal mark, from the column itself or else from the rest of the table."""
    if reading.decimal:
        return reading.decimal
    own = _texts(table, column)
    if mark := _evidence(own):
        return mark
    undecided = next((row for row, text in enumerate(own) if re.search(r"[.,]\d", text)), None)
    if undecided is None:
        return "."
    marks = {_evidence(_texts(table, other)) for other in range(len(table.columns))} - {""}
    if len(marks) == 1:
        return marks.pop()
    written = "," if "," in own[undecided] else "."
    if (written == ",") == (table.delimiter == ";"):
        return written
    problem = "may have a decimal mark or a thousands separator. Say which with --decimal."
    raise table.error(undecided, column, problem)


def _evidence(texts: list[str]) -> str:
    """The decimal mark of the first number that can be read in only one way."""
    for text in texts:
        last = re.fullmatch(r"[-+]?(?:\d+([.,]))*?\d*([.,])\d+(?:[eEdD][-+]?\d+)?", text)
        if last and last[1] != last[2] and not _GROUPED[last[2]].fullmatch(text):
            return last[2]
    return ""
