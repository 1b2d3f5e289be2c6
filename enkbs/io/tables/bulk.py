"""A long and plain text table, read a column at a time. Anything unusual is left to `delimited`."""

import io
import re
import warnings

import numpy as np
import pandas as pd

from enkbs.io.tables.columns import Table

_BLANKS = ["", "NaN", "nan", "NA"]
_MANY_DIGITS = re.compile(rb"[\d.]{17}")  # pandas' fast conversion may then be off in the last bit


def _count(character: str, data: bytes) -> int:
    """`bytes.count` would take half as long as all the parsing."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def read_plain(data: bytes, head: Table) -> Table | None:
    """The whole table, given what its first rows were read as; None unless every row is plain."""
    assert head.lines
    if (
        head.delimiter not in (",", "\t", "|")
        or len(head.lines) != head.lines[-1] - head.lines[0] + 1
    ):
        return None
    start = 0
    for _ in range(head.lines[0] - 1):
        start = data.index(b"\n", start) + 1
    stop = len(data)
    while data[stop - 1] in b"\r\n":
        stop -= 1
    body = data[start:stop]
    rows = _count("\n", body) + 1
    regular = _count(head.delimiter, body) == rows * (len(head.names) - 1)
    if not regular or not body.isascii() or any(mark in body for mark in (b'"', b"#", b"%", b"\0")):
        return None
    try:
        with warnings.catch_warnings(action="error"):
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=head.delimiter,
                header=None,
                index_col=False,
                names=range(len(head.names)),
                keep_default_na=False,
                na_values=_BLANKS,
                skip_blank_lines=False,
                float_precision="round_trip" if _MANY_DIGITS.search(body[:100_000]) else None,
            )
    except (ValueError, Warning):
        return None
    blank = frame[0].isna()
    if len(frame) != rows or blank.any() or any(dtype.kind == "b" for dtype in frame.dtypes):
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
