"""Columns of numbers as people write them, with NaN for what is missing."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.io.tables.columns import Table
from enkbs.models.expressions import NUMBER

_MISSING = re.compile(r"|n/?a|#n/a|<na>|nan|null|none|missing|mm?|-+|\*+|/+|\.+|\?")
# Words for a censored value whose limit is not given. They are matched without spaces and dots.
_BELOW_LIMIT = re.compile(
    r"n/?d|b[dq]l|bl[dq]|b?l?lo[dq]|mdl|tr|trace|(not|non-?|un)detect\w*|(<=?|≤|below)[a-z]+"
)
_ABOVE_LIMIT = re.compile(r"tntc|alq|a?uloq|(>=?|≥|above)[a-z]+")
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
    table.reject(np.isinf(values), column, "is not finite.")
    return values


def _texts(table: Table, column: int) -> list[str]:
    return ["" if pd.isna(cell) else str(cell).translate(_PLAIN) for cell in table.columns[column]]


def _parse(table: Table, column: int, reading: Reading) -> Floats:
    mark = _decimal_mark(table, column, reading)
    group = "," if mark == "." else "."
    named = {text.translate(_PLAIN).casefold() for text in reading.missing}
    values = np.full(len(table.columns[column]), np.nan)
    for row, text in enumerate(_texts(table, column)):
        if text.casefold() in named or _MISSING.fullmatch(text.casefold()):
            continue
        whole, point, fraction = text.partition(mark)
        if _GROUPED[group].fullmatch(whole):
            whole = whole.replace(group, "")
        plain = re.sub("[dD]", "e", whole + "." * len(point) + fraction)  # Fortran's exponent
        if group in whole or not _NUMBER.fullmatch(plain):
            raise table.error(row, column, _why_not_a_number(text, mark))
        values[row] = float(plain)
    return values


def _why_not_a_number(text: str, mark: str) -> str:
    word = text.casefold().replace(".", "")
    for pattern, side, example in ((_BELOW_LIMIT, "below", "<0.2"), (_ABOVE_LIMIT, "above", ">50")):
        if pattern.fullmatch(word):
            return (
                f"stands for a value {side} a limit of detection, but does not give the limit. "
                f"Write the limit, such as `{example}`. Treating such values as missing biases a "
                f"fit, so use {option('missing')} only if nothing was measured."
            )
    return (
        f"is not a number with decimal mark {mark!r}. If it marks a missing value, give it to "
        f"{option('missing')}."
    )


def _decimal_mark(table: Table, column: int, reading: Reading) -> str:
    """Infer the decimal mark from the column itself, or else from the rest of the table."""
    if reading.decimal:
        return reading.decimal
    own = _texts(table, column)
    if mark := _unambiguous_mark(own):
        return mark
    undecided = next((row for row, text in enumerate(own) if re.search(r"[.,]\d", text)), None)
    if undecided is None:
        return "."
    marks = {_unambiguous_mark(_texts(table, other)) for other in range(len(table.columns))} - {""}
    if len(marks) == 1:
        return marks.pop()
    written = "," if "," in own[undecided] else "."
    if (written == ",") == (table.delimiter == ";"):
        return written
    problem = (
        f"may have a decimal mark or a thousands separator. Say which with {option('decimal')}."
    )
    raise table.error(undecided, column, problem)


def _unambiguous_mark(texts: list[str]) -> str:
    """Return the decimal mark of the first number that can be read in only one way."""
    for text in texts:
        last = re.fullmatch(r"[-+]?(?:\d+([.,]))*?\d*([.,])\d+(?:[eEdD][-+]?\d+)?", text)
        if last and last[1] != last[2] and not _GROUPED[last[2]].fullmatch(text):
            return last[2]
    return ""
