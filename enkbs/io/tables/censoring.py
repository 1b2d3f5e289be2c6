"""Cells such as `<0.2` and `>100`, which give a limit instead of a value."""

import re

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.base.settings import Reading
from enkbs.io.tables.columns import Table
from enkbs.io.tables.measured import measurements
from enkbs.io.tables.numbers import numbers
from enkbs.models.measurements import Measurement

_LIMIT = re.compile(r"\s*(<=?|>=?|≤|≥)\s*([-+−.,]*\d.*)")


def with_sides(
    table: Table, column: int, reading: Reading, measurement: Measurement | None, is_input: bool
) -> tuple[Floats, Floats | None]:
    """The numbers and, if any is a limit, −1 for "at most" and 1 for "at least" beside each.

    A limit on a count is made inclusive, so `<5` is at most 4.
    """
    cells = table.columns[column]
    if isinstance(cells, np.ndarray) and cells.dtype.kind not in "OU":
        return measurements(table, column, reading, is_input=is_input), None
    limits = {
        row: match
        for row, cell in enumerate(cells if _may_have_limit(cells) else ())
        if (match := _LIMIT.fullmatch(str(cell))) and str(cell).strip() not in reading.missing
    }
    if not limits:
        return measurements(table, column, reading, is_input=is_input), None
    if measurement is None or not measurement.has_error or measurement.wrap:
        needs = "a column that does not wrap" if measurement and measurement.wrap else "an error"
        problem = f"is a limit, and a censored value needs {needs} under `measurements`."
        raise table.error(min(limits), column, problem)

    bare = table.with_column(
        column, [limits[i][2] if i in limits else c for i, c in enumerate(cells)]
    )
    rows = list(limits)
    ends = numbers(bare, column, reading)[rows]
    sides = np.zeros(len(cells))
    sides[rows] = [-1 if match[1][0] in "<≤" else 1 for match in limits.values()]
    if measurement.family.counts:
        strict = np.array([match[1] in "<>" for match in limits.values()])
        at_most = np.where(strict, np.ceil(ends) - 1, np.floor(ends))
        at_least = np.where(strict, np.floor(ends) + 1, np.ceil(ends))
        ends = np.where(sides[rows] < 0, at_most, at_least)
    values = measurements(bare, column, reading, spared=rows)
    values[rows] = ends
    return values, sides


def _may_have_limit(cells: list[object] | np.ndarray) -> bool:
    text = "".join(map(str, cells))
    return any(sign in text for sign in "<>≤≥")
