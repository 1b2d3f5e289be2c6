"""Excel workbooks, read as the text table that each sheet would be saved as."""

import csv
import io
import warnings
import zipfile
from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing, suggestion
from enkbs.io.files import read_bytes
from enkbs.io.tables import delimited
from enkbs.io.tables.columns import Table, match_variables


def read_workbook(path: Path, wanted: Sequence[str], reading: Reading) -> Table:
    sheets = _sheets(path)
    if reading.sheet is not None and reading.sheet not in sheets:
        raise InputError(
            f"{path} has no sheet {reading.sheet!r}. {suggestion(reading.sheet, sheets)}"
        )
    names = (
        [reading.sheet] if reading.sheet is not None else [name for name in sheets if sheets[name]]
    )
    naming = [
        name
        for name in names
        if any(match_variables(row, wanted) for row in sheets[name][: delimited.MAX_PREAMBLE])
    ]
    if len(names := naming or names) != 1:
        raise InputError(
            f"{path} has the sheets {listing(names or sheets)}. Choose one with --sheet."
        )
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(sheets[names[0]])
    return delimited.parse_table(
        f"{path}, sheet {names[0]!r}", text.getvalue().split("\n"), wanted, reading
    )


def _sheets(path: Path) -> dict[str, list[list[str]]]:
    import openpyxl

    content = read_bytes(path, delimited.MAX_BYTES)
    try:
        if (
            sum(one.file_size for one in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > delimited.MAX_BYTES
        ):
            raise InputError(
                f"{path} unpacks to more than the limit of {delimited.MAX_BYTES // 10**6} MB."
            )
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only)
                for only in (True, False)
            )
            return {sheet.title: _rows(sheet, formulas[sheet.title]) for sheet in values.worksheets}
    except InputError:
        raise
    except Exception:  # the parser's errors are of many unrelated types
        raise InputError(
            f"{path} is a damaged spreadsheet, or another kind of zip archive."
        ) from None


def _rows(values: Any, formulas: Any) -> list[list[str]]:
    """A formula that was never calculated stays as its text, which is then no number."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state them wrongly
    rows = [
        [_text(formula if value is None else value) for value, formula in zip(*pair, strict=True)]
        for pair in zip(values.values, formulas.values, strict=True)
    ]
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows] if width else []


def _text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, date):
        return cell.isoformat()
    return "" if cell is None else " ".join(str(cell).split())
