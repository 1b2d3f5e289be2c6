"""Array aliases for annotations, and ways through a large table."""

from typing import Annotated, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]

# These also state the type of the elements and the number of axes, which an interface needs.
Vector: TypeAlias = Annotated[Floats, "float64", 1]
Matrix: TypeAlias = Annotated[Floats, "float64", 2]
RowNumbers: TypeAlias = Annotated[Integers, "uint32", 1]
Counts: TypeAlias = Annotated[Integers, "int64", 1]
Mask: TypeAlias = Annotated[Flags, "bool", 1]

_CHUNK = 1 << 14  # values


def chunks(table: np.ndarray) -> list[slice]:
    """A few rows at a time. Their temporaries stay in the cache, and need no fresh memory."""
    step = max(_CHUNK // max(table.shape[1], 1), 1)
    return [slice(start, start + step) for start in range(0, len(table), step)]


def snapped(time: Floats, own: Floats, rounding: float) -> Floats:
    """Move each time onto the nearest of the sorted `own`, if it is within `rounding` of that."""
    nearest = own[((own[:-1] + own[1:]) / 2).searchsorted(time)]
    return np.where(np.abs(time - nearest) <= rounding, nearest, time)


def columns_of(table: np.ndarray) -> np.ndarray:
    """The transpose, with each column contiguous."""
    columns = np.empty(table.shape[::-1], table.dtype)
    for rows in chunks(table):
        columns[:, rows] = table[rows].T
    return columns


def count_finite(table: Floats) -> Integers:
    """By column. NumPy is slow to sum down a narrow table, and most have no gaps."""
    finite = np.isfinite(table)
    return np.full(table.shape[1], len(table)) if finite.all() else finite.sum(axis=0)


def hold_last(values: Floats, present: Flags) -> Floats:
    """Fill each missing value with the last one seen, so that the filter never looks ahead."""
    rows = np.where(present, np.arange(len(values))[:, None], present.argmax(axis=0))
    return np.take_along_axis(values, np.maximum.accumulate(rows, axis=0), axis=0)


def distinct_rows(table: Floats) -> tuple[Floats, Integers]:
    """Return the distinct rows in order of appearance, and which of them each row is."""
    numbers = np.zeros(len(table), np.int64)
    for column in table.T:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(values) + codes)[0]
    distinct = np.empty((numbers.max(initial=-1) + 1, table.shape[1]))
    distinct[numbers] = table
    return distinct, numbers


def morton(cells: Integers) -> Integers:
    """Interleave the bits of each row's indices. Rows that are close mostly get close numbers."""
    tables = [np.zeros(along.max() + 1, np.int64) for along in cells.T]
    weight = 1
    for bit in range(int(cells.max()).bit_length()):
        for table in reversed(tables):
            if (len(table) - 1) >> bit:
                table += weight * (np.arange(len(table)) >> bit & 1)
                weight *= 2
    return np.sum([table[along] for table, along in zip(tables, cells.T, strict=True)], axis=0)
