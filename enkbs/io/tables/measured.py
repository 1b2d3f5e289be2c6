"""A column of measured values, without the flags beside them or the fill values among them."""

import re
from collections.abc import Sequence

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing, warn
from enkbs.io.tables.columns import Table
from enkbs.io.tables.numbers import numbers
from enkbs.models.expressions import NUMBER

# Estimated, provisional, approved and revised. Other letters may be units, or south and west.
FLAG = r"[*#†‡!]{1,2}|[EePpAR]"
_FLAGGED = re.compile(rf"(.*\d)(?:\s*([*#†‡!]{{1,2}})|\s+({FLAG})|\s*[(\[]({FLAG})[)\]])\s*")
_NINES = [10.0**digits - rest for digits in range(2, 11) for rest in (1, 0.1, 0.01)]
_CUSTOMARY = [*_NINES, *(-nines for nines in _NINES), -32767, -32768]
_COMMON = 999  # up to this, nines are common among true values too
_OFTEN = 3  # times


def measurements(
    table: Table, column: int, reading: Reading, spared: Sequence[int] = (), is_input: bool = False
) -> Floats:
    """Numbers, less the fill values: those named, and customary ones far from all the data.

    The rows that are `spared` come back as NaN, and are never taken for fill values.
    """
    try:
        values = numbers(table, column, reading)
    except InputError:
        values = numbers(_without_flags(table, column, reading), column, reading)
    values[list(spared)] = np.nan
    named = [float(text) for text in reading.missing if re.fullmatch(f"[-+]?{NUMBER}", text)]
    if named:
        values[np.isin(values.astype(np.float32), np.array(named, np.float32))] = np.nan
    if not (np.abs(values) >= 99).any():
        return values
    fill, doubtful = _fill_values(values, is_input, bool(reading.missing))
    if fill.any():
        problem = f"is read as a fill value for missing data, {fill.sum()} time(s) in all."
        if 0 < values[fill.argmax()] <= _COMMON:
            problem += f" If it is data, give {option('missing', 'NaN')}."
        warn(str(table.error(int(fill.argmax()), column, problem)))
    if doubtful.any():
        problem = f"is read as data. If it is a fill value, pass it to {option('missing')}."
        warn(str(table.error(int(doubtful.argmax()), column, problem)))
    return np.where(fill, np.nan, values)


def _without_flags(table: Table, column: int, reading: Reading) -> Table:
    cells = list(table.columns[column])
    flags = {}
    for row, cell in enumerate(cells):
        if (match := _FLAGGED.fullmatch(str(cell))) and str(cell) not in reading.missing:
            cells[row], flags[row] = match[1], "".join(match.groups("")[1:])
    if flags:
        kinds = listing(dict.fromkeys(flags.values()))
        problem = f"has a flag, as {len(flags)} value(s) do ({kinds}). They are used like the rest."
        warn(str(table.error(min(flags), column, problem)))
    return table.with_column(column, cells)


def _fill_values(values: Floats, is_input: bool, told: bool) -> tuple[Flags, Flags]:
    """Where the values are surely fill values, and where they may be.

    An input may well jump to 99, or stay there. If we were `told` what is missing, so may anything.
    """
    customary = np.isin(values.round(2), _CUSTOMARY) | (np.abs(values) >= 1e20)
    rest = values[~customary & ~np.isnan(values)]
    fill, doubtful = np.zeros((2, len(values)), bool)
    for value in np.unique(values[customary]):
        rows = values == value
        often = rows.sum() >= _OFTEN
        common = 0 < value <= _COMMON
        gap = max(value - rest.max(), rest.min() - value) if rest.size else np.inf
        among_its_like = gap < abs(value) * (0.25 if common else 0.05)
        if among_its_like or (rest.size < 2 and not often) or (common and told):
            continue
        spread = np.ptp(rest) if rest.size else 0.0
        far = gap > (3 * spread if common and not often else spread)
        if far and not (is_input and (common or not rest.size)):
            fill |= rows
        elif often or gap > spread:
            doubtful |= rows
    return fill, doubtful
