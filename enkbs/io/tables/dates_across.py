"""A table that has a column for each date or year."""

import re
from collections.abc import Sequence

from enkbs.base.options import option
from enkbs.errors import InputError
from enkbs.io.tables.columns import Table, match_variables
from enkbs.io.tables.headers import (
    COMMENT,
    DELIMITERS,
    MAX_PREAMBLE,
    VALUE,
    split_line,
    without_trailing_blanks,
)

_YEAR = re.compile(r"[12]\d{3}")
_DATE = re.compile(
    r"(\d+([-/.])\w+\2\d+|\d{4}-?[-MQ]\d\d?|(\d\d? )?[A-Za-z]{3,9}[ -]\d{4})([ T][\d:]+Z?)?"
)


def dates_across(
    source: str, lines: Sequence[str], variable: str | None, wanted: Sequence[str]
) -> Table | None:
    """Unpivot a table with a column for each date, or return None if the lines are not one.

    Its first columns are labels, such as a site.
    """
    if (found := _header(lines)) is None:
        return None
    line, delimiter, labels, dates = found
    width = len(labels) + len(dates)
    rows = {}
    for number, text in enumerate(lines[line + 1 :], line + 2):
        cells = _cells(text, delimiter)
        if len(cells) > width or (0 < len(cells) < width and delimiter == " "):
            raise InputError(
                f"{source}, line {number}: {len(cells)} fields, but the header has {width}."
            )
        if cells:
            rows[number] = cells + [""] * (width - len(cells))
    if not rows:
        return None
    named = [cell for row in rows.values() for cell in row[: len(labels)]]
    if variable is None and not match_variables(named, wanted):
        raise InputError(
            f"{source} has a column for each date. Say which of the model's variables it holds "
            f"with {option('variable')}."
        )
    long = [
        (*row[: len(labels)], date, value, number)
        for number, row in rows.items()
        for date, value in zip(dates, row[len(labels) :], strict=True)
    ]
    *columns, numbers = map(list, zip(*long, strict=True))
    time = "year" if _YEAR.fullmatch(dates[0]) else "date"
    return Table(source, [*labels, time, variable or "value"], columns, numbers, delimiter)


def _cells(line: str, delimiter: str) -> list[str]:
    return [] if COMMENT.match(line) else without_trailing_blanks(split_line(line, delimiter))


def _header(lines: Sequence[str]) -> tuple[int, str, list[str], list[str]] | None:
    """Find the header, and return its line number, its delimiter, its labels and its dates."""
    for index, line in enumerate(lines[:MAX_PREAMBLE]):
        for delimiter in DELIMITERS:
            cells = _cells(line, delimiter)
            first = next((i for i, cell in enumerate(cells) if VALUE.search(cell)), len(cells))
            labels, dates = cells[:first], cells[first:]
            years = len(dates) > 2 and all(map(_YEAR.fullmatch, dates))
            if years and labels and dates == sorted(set(dates), reverse=dates[0] > dates[1]):
                return index, delimiter, labels, dates
            if len(dates) > 2 and all(map(_DATE.fullmatch, dates)):
                return index, delimiter, labels, dates
    return None
