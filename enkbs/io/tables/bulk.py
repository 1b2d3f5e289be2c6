"""The fast path for a long text table without irregularities, which pandas reads at once."""

import io
import re
from functools import cache

import numpy as np
import pandas as pd

from enkbs.io.tables.columns import Table

_BLANKS = ["", "NaN", "nan", "NA"]
_MANY_DIGITS = re.compile(rb"[\d.]{17}")  # pandas' fast conversion may then be off in the last bit


@cache
def round_trip_options() -> dict[str, str]:
    """Return the options for `read_csv` to round correctly. Newer pandas deprecates them."""
    numbers = np.sqrt(np.arange(1, 100)) / 7
    read = pd.read_csv(io.StringIO("\n".join(map(repr, numbers.tolist()))), header=None)[0]
    return {} if (read == numbers).all() else {"float_precision": "round_trip"}


def _count_regular_rows(body: bytes, delimiter: str, fields: int) -> int:
    """Count the rows. Return 0 unless each has this many fields."""
    codes = np.frombuffer(body, np.uint8)
    breaks = np.flatnonzero(codes == ord("\n"))
    delimiters = np.flatnonzero(codes == ord(delimiter))
    rows = len(breaks) + 1
    if fields < 2 or len(delimiters) != rows * (fields - 1):
        return 0
    by_row = delimiters.reshape(rows, -1)
    return rows if (by_row[:-1, -1] < breaks).all() and (breaks < by_row[1:, 0]).all() else 0


def read_plain(data: bytes, head: Table) -> Table | None:
    """Read the whole table as its first rows, `head`, were read. Return None if any row is odd."""
    assert head.lines
    skips_lines = len(head.lines) != head.lines[-1] - head.lines[0] + 1
    if head.delimiter not in (",", "\t", "|") or skips_lines:
        return None
    start = 0
    for _ in range(head.lines[0] - 1):
        start = data.index(b"\n", start) + 1
    body = data[start:].rstrip(b"\r\n")
    rows = _count_regular_rows(body, head.delimiter, len(head.names))
    if not rows or not body.isascii() or any(mark in body for mark in (b'"', b"#", b"%", b"\0")):
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=head.delimiter,
            header=None,
            index_col=False,
            names=range(len(head.names)),
            keep_default_na=False,
            na_values=_BLANKS,
            skip_blank_lines=False,
            low_memory=False,
            **(round_trip_options() if _MANY_DIGITS.search(body[:100_000]) else {}),
        )
    except ValueError:
        return None
    if len(frame) != rows or frame[0].hasnans or any(dtype.kind == "b" for dtype in frame.dtypes):
        return None
    columns = [
        column.to_numpy()
        if column.dtype.kind in "fi"
        else np.char.strip(column.fillna("").to_numpy(str)).tolist()
        for _, column in frame.items()
    ]
    if isinstance(columns[0], list) and head.names[0] in columns[0]:
        return None  # the header again, as where files were joined
    lines = range(head.lines[0], head.lines[0] + rows)
    return Table(head.source, head.names, columns, lines, head.delimiter, head.units)
