"""The header of a text table: where it is, its delimiter, and the units below it."""

import csv
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from enkbs.base.options import option
from enkbs.errors import InputError
from enkbs.io.tables.columns import TIME_NAMES, bare, match_variables
from enkbs.io.times.time_columns import is_time_name
from enkbs.io.times.units import seconds_in

MAX_PREAMBLE = 1000  # lines above the header
DELIMITERS = ",;\t| "
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|```)")  # #DIV/0! is a value
_NUMERIC = re.compile(r"['\"]?[-+−]?[.,]?\d")
VALUE = re.compile(r"^['\"]?[-+−]?[\d.,' ]*\d([eEdD][-+]?\d+)?$|\d[-/.:]\d|\d{4}")  # or a date


class Header(NamedTuple):
    score: int  # how many of its names are known
    line: int  # counted from 0
    delimiter: str
    names: list[str]


def find_header(lines: list[str], variables: Sequence[str], by_time: bool = False) -> Header | None:
    """Find the last line before the numbers that names a variable or, with `by_time`, a time."""
    best = None
    wanted = {bare(name).casefold() for name in variables}
    for index, line in enumerate(lines[:MAX_PREAMBLE]):
        comment = COMMENT.match(line)
        text = line.lstrip("#%/ ") if comment else line
        candidates = []
        for delimiter in DELIMITERS:
            if len(cells := split_line(text, delimiter)) < 2:
                continue
            if best and not comment and delimiter == best.delimiter and _is_data(cells, best):
                return best
            spellings = [bare(cell).casefold() for cell in cells]
            named = any(map(is_time_name, cells)) if by_time else wanted.intersection(spellings)
            # In a long table, the rows name the variables too.
            if named and not any(VALUE.fullmatch(cell) for cell in cells):
                has_time = any(name in TIME_NAMES for name in spellings)
                score = len(match_variables(cells, variables)) + has_time
                candidates.append(Header(score, index, delimiter, cells))
        candidate = max(candidates, key=lambda header: header.score, default=None)
        if candidate and not (comment and best and best.score > candidate.score):
            best = candidate
    return best


def _is_data(cells: list[str], header: Header) -> bool:
    return len(cells) == len(header.names) and sum(bool(_NUMERIC.match(c)) for c in cells) >= 2


def given_header(path: str, lines: list[str], names: Sequence[str]) -> Header:
    """Place the user's header just above the first line that has a value."""
    for index, line in enumerate(lines[:MAX_PREAMBLE]):
        cells = re.split(f"[{DELIMITERS}]", line.replace('"', ""))
        if COMMENT.match(line) or not any(VALUE.search(cell) for cell in cells):
            continue
        for delimiter in "\t;|, ":  # the last two may also stand inside a value
            if len(next(split([line], delimiter))) == len(names):
                return Header(0, index - 1, delimiter, list(names))
        raise InputError(
            f"{path}, line {index + 1} does not have the {len(names)} fields of {option('header')}."
        )
    raise InputError(f"{path} has no rows of data.")


def units_in(line: str, cells: list[str], lines: list[str], header: Header) -> dict[int, str]:
    """Return each column's unit. Between spaces a blank leaves no cell, so alignment decides."""
    units = [cell.strip("()[]") for cell in cells]
    if header.delimiter != " " or len(cells) >= len(header.names):
        return dict(enumerate(units))
    above = _middles(lines[header.line], header.names)
    places = (
        min(range(len(above)), key=lambda i: abs(above[i] - middle))
        for middle in _middles(line, cells)
    )
    return dict(zip(places, units, strict=True))


def _middles(line: str, cells: list[str]) -> list[float]:
    line = line.expandtabs()
    middles, end = [], 0
    for cell in cells:
        end = line.find(cell, end) + len(cell)
        middles.append(end - len(cell) / 2)
    return middles


def commented_units(lines: list[str], header: Header) -> dict[int, str]:
    below = "".join(lines[header.line + 1 : header.line + 2])
    if not COMMENT.match(below):
        return {}
    cells = [cell.strip(" ()[]") for cell in next(split([below.lstrip("#%/ ")], header.delimiter))]
    known = {i: cell for i, cell in enumerate(cells) if seconds_in(cell)}
    return known if len(cells) == len(header.names) else {}


def without_trailing_blanks(items: list[Any]) -> list[Any]:
    while items and not items[-1]:
        items.pop()
    return items


def split_line(line: str, delimiter: str) -> list[str]:
    """A line that is not valid CSV is one cell."""
    try:
        return [cell.strip() for cell in next(split([line], delimiter), [])]
    except csv.Error:
        return [line]


def split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
