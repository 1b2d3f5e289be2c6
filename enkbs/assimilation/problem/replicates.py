"""The readings of a record, in an order that does not depend on the order of its rows.

Innovations are taken one after another, each given those before. They are independent only if the
order says nothing of the values, and rows are often sorted by value. So the readings of each time
are sorted, and then shuffled by a fixed rule.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from pandas.util import hash_array

from enkbs.base.arrays import Floats, Integers, morton
from enkbs.base.ragged import Ragged, read_ragged

NEIGHBOURS = 8  # readings, which a block of the analysis takes together
_SHUFFLED_TOGETHER = 64  # such runs; the rows near so few stay in the processor's cache


class Readings(NamedTuple):
    layout: Ragged
    values: Floats  # (reading, column of the record)
    sides: Floats | None  # likewise, if any value is censored
    original: Integers | slice = slice(None)  # the index that restores the record's own order


def read_readings(record: xr.Dataset) -> Readings:
    record = record.transpose("time", ..., "variable")
    if "replicates" in record:
        keys = [key for key in ("replicates", "censored") if key in record]
        layout, (values, *sides) = read_ragged(record, *keys)
        return Readings(layout, values, sides[0] if sides else None)
    values = record["state"].values
    censored = record["censored"].values[:, 0] if "censored" in record else None
    return Readings(Ragged(np.ones(len(values), int)), values, censored)


def shuffled(readings: Readings, time: Floats, position_columns: Sequence[int]) -> Readings:
    """The readings of one site stay next to each other, if these columns give a position."""
    layout, values, sides, _ = readings
    compared = values if sides is None else np.hstack([values, sides])
    by_value = np.lexsort([*compared.T, layout.rows])
    site = hash_array(time)[layout.rows]
    for column in position_columns:
        site = hash_array(site ^ hash_array(values[by_value, column] + 0.0))
    turn = hash_array(site + layout.ranks.astype(np.uint64))
    order = by_value[np.lexsort([turn, site, layout.rows])]
    return Readings(layout, values[order], None if sides is None else sides[order], order.argsort())


def in_neighbourhoods(readings: Readings, time: Floats, steps: Integers) -> Readings:
    """Put each time's readings in runs of `NEIGHBOURS` that lie close together, and shuffle those.

    `steps` are the positions on the grid, as (reading, axis). The runs follow Morton's curve.
    """
    layout, values, sides, _ = readings
    curve = morton(steps)
    place = layout.rows * (curve.max() + 1) + curve
    by_place = place.argsort(kind="stable")
    if not np.diff(place[by_place]).all():  # the values settle the order within a cell
        by_place = np.lexsort([*values.T, place])

    firsts = np.flatnonzero(layout.ranks % NEIGHBOURS == 0)
    rows, sizes = layout.rows[firsts], np.diff(firsts, append=layout.size)
    run = (firsts - layout.starts[rows]) // NEIGHBOURS
    turn = hash_array(hash_array(time)[rows] + run.astype(np.uint64))
    runs = np.lexsort([turn, sizes < NEIGHBOURS, run // _SHUFFLED_TOGETHER, rows])  # short is last
    shifts = firsts[runs] - (sizes[runs].cumsum() - sizes[runs])
    order = by_place[np.arange(layout.size) + shifts.repeat(sizes[runs])]
    original = np.empty_like(order)
    original[order] = np.arange(layout.size)
    return Readings(layout, values[order], None if sides is None else sides[order], original)
