"""A table as the user gave it, and the matching of its columns to the model's variables."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from enkbs.base.arrays import Flags
from enkbs.errors import InputError, suggestion, warn

DATE_NAMES = ("date", "dates", "datetime", "date_time", "timestamp", "datum", "valid_time")
TIME_NAMES = ("time", "t", "times", *DATE_NAMES)
# A unit stands in brackets or, in a logger's file, as in "Temp, °C" and "Date Time, GMT-04:00".
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]\s*$|,\s*((?:°|GMT|UTC).*)|_?((?:GMT|UTC)[-+−][\d:]+)$")


@dataclass
class Table:
    source: str
    names: list[str]
    columns: list[Any]  # each a sequence of text, or an array
    lines: Sequence[int] | None = None  # in a file, the line of each row
    delimiter: str = ""
    units: dict[int, str] = field(default_factory=dict)  # by column
    calendar: str = ""  # of a NetCDF file, which sets the length of a year
    in_utc: frozenset[int] = frozenset()  # the columns of dates that came with a zone
    standard_names: dict[int, str] = field(default_factory=dict)  # by column, in a NetCDF file
    # For a column of times, the two unnamed columns that hold the bounds of each row's period.
    bounds: dict[int, tuple[int, int]] = field(default_factory=dict)

    def place(self, row: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {self.lines[row] if self.lines else row + 1}"

    def error(self, row: int, column: int, problem: str) -> InputError:
        value = str(self.columns[column][row])[:40]
        where = f"{self.source}, {self.place(row)}, column {self.names[column]!r}"
        return InputError(f"{where}: {value!r} {problem}")

    def reject(self, wrong: Flags, column: int, problem: str) -> None:
        """Raise the error for the first row that is `wrong`, if there is one."""
        if wrong.any():
            raise self.error(int(wrong.argmax()), column, problem)

    def warn(self, row: int, column: int, problem: str) -> None:
        warn(str(self.error(row, column, problem)))

    def with_column(self, column: int, cells: Any) -> "Table":
        return replace(
            self, columns=[cells if i == column else c for i, c in enumerate(self.columns)]
        )

    def renamed(self, names: dict[int, str]) -> "Table":
        """Rename columns. Each keeps the unit that its old name gave."""
        return replace(
            self,
            names=[names.get(i, name) for i, name in enumerate(self.names)],
            units=self.units | {i: self.unit(i) for i in names},
        )

    def find(self, name: str, role: str) -> int:
        if name in self.names:
            return self.names.index(name)
        spellings = [bare(one).casefold() for one in self.names]
        if bare(name).casefold() not in spellings:
            raise InputError(
                f"{self.source} has no {role} {name!r}. {suggestion(name, self.names)}"
            )
        return spellings.index(bare(name).casefold())

    def has(self, name: str) -> bool:
        return bare(name).casefold() in (bare(one).casefold() for one in self.names)

    def split_by(self, name: str) -> dict[str, "Table"]:
        """Return a table for each value of a column, in order of first appearance."""
        column = self.find(name, "run column")
        groups = defaultdict(list)
        for row, cell in enumerate(self.columns[column]):
            if str(cell).strip().casefold() in ("", "nan", "none"):
                raise self.error(row, column, "names no run.")
            groups[str(cell).strip()].append(row)
        rest = self.renamed({column: ""})
        return {
            label: replace(rest.take(rows), source=f"{self.source} ({self.names[column]} {label})")
            for label, rows in groups.items()
        }

    def take(self, rows: Sequence[int]) -> "Table":
        columns = [
            cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in rows]
            for cells in self.columns
        ]
        numbers = self.lines or range(1, len(self.columns[0]) + 1)
        return replace(self, columns=columns, lines=[numbers[row] for row in rows])

    def unit(self, column: int) -> str:
        written = _UNIT.search(unicodedata.normalize("NFKC", self.names[column]))
        return ("".join(written.groups("")) if written else "") or self.units.get(column, "")


def bare(name: str) -> str:
    """Return a header without its unit, and with underscores for spaces."""
    name = unicodedata.normalize("NFKC", name).replace("\u200b", "").strip().strip("'\"")
    return re.sub(r"[\s-]+", "_", _UNIT.sub("", name).strip())


def _folded(name: str) -> str:
    same = {"latitude": "lat", "nav_lat": "lat", "longitude": "lon", "nav_lon": "lon"}
    return same.get(name.casefold(), name.casefold())


def match_variables(names: Sequence[str], variables: Sequence[str]) -> dict[str, list[int]]:
    """Return each variable's columns. Letter case is ignored only where that is unambiguous, and
    so are the usual spellings of a latitude or a longitude."""
    exact = {bare(variable): variable for variable in variables}
    loose = defaultdict(list)
    for spelling, variable in exact.items():
        loose[_folded(spelling)].append(variable)
    found = defaultdict(list)
    spellings = [bare(name) for name in names]
    for column, name in enumerate(spellings):
        if name in exact:
            found[exact[name]].append(column)
    taken = set(found)
    for column, name in enumerate(spellings):
        candidates = loose.get(_folded(name), [])
        is_unmatched = name not in exact and name != "t"
        if is_unmatched and len(candidates) == 1 and candidates[0] not in taken:
            found[candidates[0]].append(column)
    return dict(found)
