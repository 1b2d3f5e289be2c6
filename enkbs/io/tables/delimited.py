"""A text table, split into columns."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing, quietly, warn
from enkbs.io.files import decode, read_bytes
from enkbs.io.tables.bulk import read_plain
from enkbs.io.tables.columns import Table
from enkbs.io.tables.dates_across import dates_across
from enkbs.io.tables.headers import (
    COMMENT,
    VALUE,
    Header,
    commented_units,
    find_header,
    given_header,
    split,
    units_in,
    without_trailing_blanks,
)
from enkbs.io.tables.layouts import year_by_month
from enkbs.io.tables.measured import FLAG

MAX_BYTES = 500 * 10**6
_HEAD_BYTES = 1 << 17  # of a longer file, these are parsed here, and the rest in bulk
_UNDERLINE = re.compile(r":?[-=_]*:?|\d+[sdn]")  # or the widths, such as 5s, in the USGS's files


def read_table(path: Path, variables: Sequence[str], reading: Reading) -> Table:
    data = read_bytes(path, MAX_BYTES)
    if len(data) > _HEAD_BYTES and b"\0" not in data[:400] and reading.decimal != ",":
        with suppress(InputError), quietly():
            head = decode(data[: data.rfind(b"\n", 0, _HEAD_BYTES)], path, variables)
            first = parse_table(str(path), head.split("\n"), variables, reading)
            if head.count("\n") == data.count(b"\n", 0, _HEAD_BYTES) - 1 and (
                table := read_plain(data, first)
            ):
                return table
    return parse_table(str(path), decode(data, path, variables).split("\n"), variables, reading)


def parse_table(path: str, lines: list[str], variables: Sequence[str], reading: Reading) -> Table:
    if reading.header:
        return _read_body(path, lines, given_header(path, lines, reading.header))
    header = find_header(lines, variables)
    if header is None or reading.variable:
        if table := year_by_month(path, lines, reading.variable):
            return table
        if table := dates_across(path, lines, reading.variable, variables):
            return table
        if reading.variable:
            raise InputError(
                f"{path} has neither months nor dates across its columns, which is what "
                f"{option('variable')} is for."
            )
    header = header or find_header(lines, variables, by_time=True)
    header = header or find_header(lines, _likely_time_columns(lines, reading))
    if header is None:
        first = next((line.strip() for line in lines if line.strip()), None)
        found = f"Its first line is {first[:80]!r}." if first else "It is empty."
        columns = f" and one of {listing(variables)}" if variables else ""
        raise InputError(
            f"{path} has no header that names a time{columns}. {found} "
            f"If it has no header, give one, as with {option('header', ['time', 'x'])}."
        )
    return _read_body(path, lines, header)


def _likely_time_columns(lines: list[str], reading: Reading) -> list[str]:
    """Return the user's choice, or else the first line's cells that have a word such as `date`."""
    if reading.time_column:
        return [reading.time_column]
    cells = (cell.strip('" \r') for cell in re.split("[,;\t|]", lines[0] if lines else ""))
    return [cell for cell in cells if re.search(r"\b(date|time)\b", cell, re.IGNORECASE)]


def _read_body(path: str, lines: list[str], header: Header) -> Table:
    units = commented_units(lines, header)
    names = without_trailing_blanks(header.names)
    numbers = []
    short = []
    remarks = {}
    rows: list[list[str]] = []
    for number, cells in _rows(path, lines, header):
        if not any(cells) or cells[: len(names)] == names:
            continue
        if not rows and not any(VALUE.search(cell) for cell in cells):
            if not all(_UNDERLINE.fullmatch(cell) for cell in cells):
                found = units_in(lines[number - 1], cells, lines, header)
                units = found | {i: unit for i, unit in units.items() if unit}
            continue
        if not rows and len(cells) == len(names) + 1 and _is_row_name(lines[number - 1], header):
            names.insert(0, "")
        # Between commas, a field too many may come from a decimal comma.
        if header.delimiter != "," and (remark := _remark(cells, len(names))):
            remarks[number], cells = remark, cells[: len(names)]
        if any(cells[len(names) :]) or (len(cells) < len(names) and header.delimiter == " "):
            raise InputError(
                f"{path}, line {number}: {len(cells)} fields, but the header has {len(names)}. "
                "Write NaN for a missing value, and quote a value that contains the delimiter."
            )
        if len(cells) < len(names):
            short.append(number)
        rows.append(cells + [""] * (len(names) - len(cells)))
        numbers.append(number)
    if not rows:
        raise InputError(f"{path} has no rows of data below its header.")
    if short:
        warn(f"{path}: {len(short)} row(s), from line {short[0]}, end early; the rest is missing.")
    if remarks:
        kinds = listing(dict.fromkeys(remarks.values()), 3)
        warn(
            f"{path}: {len(remarks)} row(s), from line {min(remarks)}, end in a remark ({kinds}). "
            "They are used like the rest."
        )
    columns = [[row[i] for row in rows] for i in range(len(names))]
    return Table(str(path), names, columns, numbers, header.delimiter, units)


def _remark(cells: list[str], fields: int) -> str:
    """Return any words after the last column. Short ones may be units, or continue a text cell."""
    rest = " ".join(cells[fields:]).strip() if len(cells) > fields else ""
    if not rest or re.search(r"\d", rest) or re.search(r"[^\W\d]{3}", cells[fields - 1]):
        return ""
    return rest if re.search(r"[^\W\d]{5}", rest) or re.fullmatch(FLAG, rest) else ""


def _is_row_name(line: str, header: Header) -> bool:
    """R leaves the column of row names out of the header. It quotes them, or counts from 1."""
    return line.startswith('"') or (header.delimiter in " \t" and line.split()[0] == "1")


def _rows(path: str, lines: list[str], header: Header) -> Iterator[tuple[int, list[str]]]:
    body = ("" if COMMENT.match(line) else line for line in lines[header.line + 1 :])
    reader = split(body, header.delimiter)
    number = header.line + 2
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if header.delimiter == " " and len(cells) > len(header.names):
                # A clock time belongs to the date before it.
                cells = re.sub(r"\0(?=\d\d?:\d\d)", " ", "\0".join(cells)).split("\0")
            if any(cell.count("\n") > 1 and cell.count(header.delimiter) > 1 for cell in cells):
                raise csv.Error("a quote that is not closed takes in the rows below")
            yield number, cells
            number = header.line + 2 + reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}.") from None
