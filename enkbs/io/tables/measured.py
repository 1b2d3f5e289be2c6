"""A column of observations, with its flags, its fill values and limits such as `<0.2`."""

import re
from collections.abc import Sequence

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing
from enkbs.io.tables.columns import Table
from enkbs.io.tables.numbers import numbers
from enkbs.models.expressions import NUMBER
from enkbs.models.measurements import Measurement

# Estimated, provisional, approved and revised. Other letters may be units, or south and west.
FLAG = r"[*#†‡!]{1,2}|[EePpAR]"
_FLAGGED = re.compile(rf"(.*\d)(?:\s*([*#†‡!]{{1,2}})|\s+({FLAG})|\s*[(\[]({FLAG})[)\]])\s*")
_NINES = [10.0**digits - rest for digits in range(2, 11) for rest in (1, 0.1, 0.01)]
_USUAL_FILLS = [*_NINES, *(-nines for nines in _NINES), -32767, -32768]
_MAX_PLAUSIBLE = 999  # up to this, nines are common among true values too
_MIN_REPEATS = 3  # a value that occurs so often is no accident
_LIMIT = re.compile(r"\s*(<=?|>=?|≤|≥)\s*([-+−.,]*\d.*)")


def read_values(
    table: Table,
    column: int,
    reading: Reading,
    limit_rows: Sequence[int] = (),
    is_input: bool = False,
) -> Floats:
    """Read numbers, with NaN for the named fill values and for usual ones far from the data.

    The `limit_rows` also come back as NaN, and are never taken for fill values.
    """
    try:
        values = numbers(table, column, reading)
    except InputError:
        values = numbers(_without_flags(table, column, reading), column, reading)
    values[list(limit_rows)] = np.nan
    named = [float(text) for text in reading.missing if re.fullmatch(f"[-+]?{NUMBER}", text)]
    if named:
        values[np.isin(values.astype(np.float32), np.array(named, np.float32))] = np.nan
    if not (np.abs(values) >= 99).any():
        return values
    fill, doubtful = _fill_values(values, is_input, bool(reading.missing))
    if fill.any():
        problem = f"is read as a fill value for missing data, {fill.sum()} time(s) in all."
        if 0 < values[fill.argmax()] <= _MAX_PLAUSIBLE:
            problem += f" If it is data, give {option('missing', 'NaN')}."
        table.warn(int(fill.argmax()), column, problem)
    if doubtful.any():
        problem = f"is read as data. If it is a fill value, pass it to {option('missing')}."
        table.warn(int(doubtful.argmax()), column, problem)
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
        table.warn(min(flags), column, problem)
    return table.with_column(column, cells)


def _fill_values(values: Floats, is_input: bool, has_own_markers: bool) -> tuple[Flags, Flags]:
    """Return where the values are surely fill values, and where they may be.

    An input may well jump to 99, or stay there. So may any column once the user has named the
    markers of missing data.
    """
    customary = np.isin(values.round(2), _USUAL_FILLS) | (np.abs(values) >= 1e20)
    rest = values[~customary & ~np.isnan(values)]
    fill, doubtful = np.zeros((2, len(values)), bool)
    for value in np.unique(values[customary]):
        rows = values == value
        often = rows.sum() >= _MIN_REPEATS
        common = 0 < value <= _MAX_PLAUSIBLE
        gap = max(value - rest.max(), rest.min() - value) if rest.size else np.inf
        is_near_data = gap < abs(value) * (0.25 if common else 0.05)
        if is_near_data or (rest.size < 2 and not often) or (common and has_own_markers):
            continue
        spread = np.ptp(rest) if rest.size else 0.0
        far = gap > (3 * spread if common and not often else spread)
        if far and not (is_input and (common or not rest.size)):
            fill |= rows
        elif often or gap > spread:
            doubtful |= rows
    return fill, doubtful


def read_censored(
    table: Table, column: int, reading: Reading, measurement: Measurement | None, is_input: bool
) -> tuple[Floats, Floats | None]:
    """Return the numbers and, if any is a limit, −1 for "at most" and 1 for "at least" for each.

    A limit on a count is made inclusive, so `<5` is at most 4.
    """
    cells = table.columns[column]
    limits = {
        row: match
        for row, cell in enumerate(cells if _may_have_limit(cells) else ())
        if (match := _LIMIT.fullmatch(str(cell))) and str(cell).strip() not in reading.missing
    }
    if not limits:
        return read_values(table, column, reading, is_input=is_input), None
    if measurement is None or not measurement.has_error or measurement.wrap:
        needs = "a column that does not wrap" if measurement and measurement.wrap else "an error"
        problem = f"is a limit, and a censored value needs {needs} under `measurements`."
        raise table.error(min(limits), column, problem)

    without_signs = [limits[row][2] if row in limits else cell for row, cell in enumerate(cells)]
    table = table.with_column(column, without_signs)
    rows = list(limits)
    ends = numbers(table, column, reading)[rows]
    sides = np.zeros(len(cells))
    sides[rows] = [-1 if match[1][0] in "<≤" else 1 for match in limits.values()]
    if measurement.family.counts:
        strict = np.array([match[1] in "<>" for match in limits.values()])
        at_most = np.where(strict, np.ceil(ends) - 1, np.floor(ends))
        at_least = np.where(strict, np.floor(ends) + 1, np.ceil(ends))
        ends = np.where(sides[rows] < 0, at_most, at_least)
    values = read_values(table, column, reading, limit_rows=rows)
    values[rows] = ends
    return values, sides


def _may_have_limit(cells: list[object] | np.ndarray) -> bool:
    if isinstance(cells, np.ndarray) and cells.dtype.kind not in "OU":
        return False
    text = "".join(map(str, cells))
    return any(sign in text for sign in "<>≤≥")
