"""Find the header and the delimiter of a text table, and split it into columns."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from enkbs.errors import InputError, listing, warn
from enkbs.io.columns import TIME_NAMES, Table, bare, match_variables
from enkbs.io.files import read_text

MAX_BYTES = 500 * 10**6
MAX_PREAMBLE = 1000  # lines above the header
_DELIMITERS = ",;\t| "
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|```)")  # #DIV/0! is a value
_NUMERIC = re.compile(r"['\"]?[-+−]?[.,]?\d")


class _Header(NamedTuple):
    score: int  # how many of its names are known
    line: int  # counted from 0
    delimiter: str
    names: list[str]


def read_table(path: Path, variables: Sequence[str]) -> Table:
    lines = read_text(path, MAX_BYTES, variables).split("\n")
    header = _find_header(path, lines, variables)
    names, numbers, short = header.names, [], []
    rows: list[list[str]] = []
    while not names[-1]:
        names.pop()
    for number, cells in _rows(path, lines, header):
        if not any(cells) or cells[: len(names)] == names:
            continue
        if not rows and not any(_NUMERIC.match(cell) or cell[-1:].isdigit() for cell in cells):
            continue  # units, or a rule under the header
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
    if len(rows) < 2:
        raise InputError(f"{path} has fewer than two rows of data below its header.")
    if short:
        warn(f"{path}: {len(short)} row(s), from line {short[0]}, end early; the rest is missing.")
    columns = [[row[i] for row in rows] for i in range(len(names))]
    return Table(str(path), names, columns, numbers, header.delimiter)


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _rows(path: Path, lines: list[str], header: _Header) -> Iterator[tuple[int, list[str]]]:
    body = ("" if _COMMENT.match(line) else line for line in lines[header.line + 1 :])
    reader, number = _split(body, header.delimiter), header.line + 2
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


def _find_header(path: Path, lines: list[str], variables: Sequence[str]) -> _Header:
    """The last line that names a variable before the numbers begin."""
    best, wanted = None, {bare(name).casefold() for name in variables}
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
            if len(cells) > 1 and wanted.intersection(spellings):
                score = len(match_variables(cells, variables)) + any(
                    s in TIME_NAMES for s in spellings
                )
                readings.append(_Header(score, index, delimiter, cells))
        reading = max(readings, key=lambda header: header.score, default=None)
        if reading and not (comment and best and best.score > reading.score):
            best = reading
    if best:
        return best
    first = next((line.strip() for line in lines if line.strip()), None)
    found = f"Its first line is {first[:80]!r}." if first else "It is empty."
    raise InputError(
        f"{path} has no header that names a time and one of {listing(variables)}. {found}"
    )


def _is_data(cells: list[str], header: _Header) -> bool:
    return len(cells) == len(header.names) and sum(bool(_NUMERIC.match(c)) for c in cells) >= 2
