"""Find the header and the delimiter of a text table, and split it into columns."""

import csv
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing, warn
from enkbs.io.files import decode, read_bytes
from enkbs.io.tables.bulk import read_plain
from enkbs.io.tables.columns import TIME_NAMES, Table, bare, match_variables
from enkbs.io.tables.layouts import year_by_month
from enkbs.io.times.time_columns import is_time_name
from enkbs.io.times.units import seconds_in

MAX_BYTES = 500 * 10**6
MAX_PREAMBLE = 1000  # lines above the header
_HEAD_BYTES = 1 << 17  # of a longer file, these are read with care, and the rest in bulk
_DELIMITERS = ",;\t| "
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|```)")  # #DIV/0! is a value
_NUMERIC = re.compile(r"['\"]?[-+−]?[.,]?\d")
_VALUE = re.compile(r"^['\"]?[-+−]?[\d.,' ]*\d([eEdD][-+]?\d+)?$|\d[-/.:]\d|\d{4}")  # or a date
_RULE = re.compile(r":?[-=_]*:?|\d+[sdn]")  # under a header; the latter in the USGS's files


class _Header(NamedTuple):
    score: int  # how many of its names are known
    line: int  # counted from 0
    delimiter: str
    names: list[str]


def read_table(path: Path, variables: Sequence[str], reading: Reading) -> Table:
    data = read_bytes(path, MAX_BYTES)
    if len(data) > _HEAD_BYTES and b"\0" not in data[:400] and reading.decimal != ",":
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            head = decode(data[: data.rfind(b"\n", 0, _HEAD_BYTES)], path, variables)
            first = parse_table(str(path), head.split("\n"), variables, reading)
            if head.count("\n") == data.count(b"\n", 0, _HEAD_BYTES) - 1 and (
                table := read_plain(data, first)
            ):
                return table
    return parse_table(str(path), decode(data, path, variables).split("\n"), variables, reading)


def parse_table(path: str, lines: list[str], variables: Sequence[str], reading: Reading) -> Table:
    header = _find_header(lines, variables)
    if header is None or reading.variable:
        if table := year_by_month(path, lines, reading.variable):
            return table
        if reading.variable:
            raise InputError(f"{path} has no row of a year and 12 months, which --variable is for.")
    header = header or _find_header(lines, variables, by_time=True)
    if header is None:
        first = next((line.strip() for line in lines if line.strip()), None)
        found = f"Its first line is {first[:80]!r}." if first else "It is empty."
        raise InputError(
            f"{path} has no header that names a time and one of {listing(variables)}. {found}"
        )
    units = _commented_units(lines, header)
    names = header.names
    numbers = []
    short = []
    rows: list[list[str]] = []
    while not names[-1]:
        names.pop()
    for number, cells in _rows(path, lines, header):
        if not any(cells) or cells[: len(names)] == names:
            continue
        if not rows and not any(_VALUE.search(cell) for cell in cells):
            if not all(_RULE.fullmatch(cell) for cell in cells):
                units = {i: cell.strip("()[]") for i, cell in enumerate(cells)} | {
                    i: u for i, u in units.items() if u
                }
            continue
        if not rows and len(cells) == len(names) + 1 and _is_row_name(lines[number - 1], header):
            names.insert(0, "")
        if any(cells[len(names) :]) or (len(cells) < len(names) and header.delimiter == " "):
            raise InputError(
                f"{path}, line {number}: {len(cells)} fields, but the header on line "
                f"{header.line + 1} has {len(names)}. Write NaN for a missing value, and quote "
                "a value that contains the delimiter."
            )
        if len(cells) < len(names):
            short.append(number)
        rows.append(cells + [""] * (len(names) - len(cells)))
        numbers.append(number)
    if not rows:
        raise InputError(f"{path} has no rows of data below its header.")
    if short:
        warn(f"{path}: {len(short)} row(s), from line {short[0]}, end early; the rest is missing.")
    columns = [[row[i] for row in rows] for i in range(len(names))]
    return Table(str(path), names, columns, numbers, header.delimiter, units)


def _is_row_name(line: str, header: _Header) -> bool:
    """R leaves the column of row names out of the header. It quotes them, or counts from 1."""
    return line.startswith('"') or (header.delimiter in " \t" and line.split()[0] == "1")


def _commented_units(lines: list[str], header: _Header) -> dict[int, str]:
    below = "".join(lines[header.line + 1 : header.line + 2])
    if not _COMMENT.match(below):
        return {}
    cells = [cell.strip(" ()[]") for cell in next(_split([below.lstrip("#%/ ")], header.delimiter))]
    known = {i: cell for i, cell in enumerate(cells) if seconds_in(cell)}
    return known if len(cells) == len(header.names) else {}


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _rows(path: str, lines: list[str], header: _Header) -> Iterator[tuple[int, list[str]]]:
    body = ("" if _COMMENT.match(line) else line for line in lines[header.line + 1 :])
    reader = _split(body, header.delimiter)
    number = header.line + 2
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if header.delimiter == " " and len(cells) > len(header.names):
                cells = re.sub(r"\0(?=\d\d?:\d\d)", " ", "\0".join(cells)).split(
                    "\0"
                )  # a clock time
            if any(cell.count("\n") > 1 and cell.count(header.delimiter) > 1 for cell in cells):
                raise csv.Error("a quote that is not closed takes in the rows below")
            yield number, cells
            number = header.line + 2 + reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}.") from None


def _find_header(
    lines: list[str], variables: Sequence[str], by_time: bool = False
) -> _Header | None:
    """The last line that names a variable, or `by_time` a time, before the numbers begin."""
    best = None
    wanted = {bare(name).casefold() for name in variables}
    for index, line in enumerate(lines[:MAX_PREAMBLE]):
        comment = _COMMENT.match(line)
        text = line.lstrip("#%/ ") if comment else line
        readings = []
        for delimiter in _DELIMITERS:
            try:
                cells = [cell.strip() for cell in next(_split([text], delimiter), [])]
            except csv.Error:
                continue
            if best and not comment and delimiter == best.delimiter and _is_data(cells, best):
                return best
            spellings = [bare(cell).casefold() for cell in cells]
            named = any(map(is_time_name, cells)) if by_time else wanted.intersection(spellings)
            # In a long table, the rows name the variables too.
            if len(cells) > 1 and named and not any(_VALUE.fullmatch(cell) for cell in cells):
                score = len(match_variables(cells, variables)) + any(
                    s in TIME_NAMES for s in spellings
                )
                readings.append(_Header(score, index, delimiter, cells))
        reading = max(readings, key=lambda header: header.score, default=None)
        if reading and not (comment and best and best.score > reading.score):
            best = reading
    return best


def _is_data(cells: list[str], header: _Header) -> bool:
    return len(cells) == len(header.names) and sum(bool(_NUMERIC.match(c)) for c in cells) >= 2
