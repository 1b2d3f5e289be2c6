"""Excel workbooks, read as the text table that each sheet would be saved as."""

import csv
import io
import zipfile
from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.errors import InputError, ignoring, listing, suggestion
from enkbs.io.files import read_bytes
from enkbs.io.tables import delimited
from enkbs.io.tables.columns import Table, match_variables
from enkbs.io.tables.headers import MAX_PREAMBLE, without_trailing_blanks

_MAX_EMPTY_CELLS = 10**7


def read_workbook(path: Path, wanted: Sequence[str], reading: Reading) -> Table:
    sheets = _sheets(path)
    chosen = reading.sheet
    if chosen is not None and chosen not in sheets:
        raise InputError(f"{path} has no sheet {chosen!r}. {suggestion(chosen, sheets)}")
    names = [name for name in sheets if sheets[name]] if chosen is None else [chosen]
    naming = [
        name
        for name in names
        if any(match_variables(row, wanted) for row in sheets[name][:MAX_PREAMBLE])
    ]
    if len(names := naming or names) != 1:
        raise InputError(
            f"{path} has the sheets {listing(names or sheets)}. Choose one with {option('sheet')}."
        )
    source = f"{path}, sheet {names[0]!r}"
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(_padded(sheets[names[0]], source))
    return delimited.parse_table(source, text.getvalue().split("\n"), wanted, reading)


def _sheets(path: Path) -> dict[str, list[list[str]]]:
    import openpyxl

    limit = delimited.MAX_BYTES
    content = read_bytes(path, limit)
    try:
        if sum(one.file_size for one in zipfile.ZipFile(io.BytesIO(content)).infolist()) > limit:
            raise InputError(f"{path} unpacks to more than the limit of {limit // 10**6} MB.")
        with ignoring(UserWarning, "openpyxl"):  # of styles and extensions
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
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state them wrongly
    rows = [
        without_trailing_blanks([_text(_content(*cells)) for cells in zip(*pair, strict=True)])
        for pair in zip(values.rows, formulas.rows, strict=True)
    ]
    return without_trailing_blanks(rows)


def _content(value: Any, formula: Any) -> Any:
    """A formula that was never calculated stays as its text, which is then no number."""
    gave_empty_text = value.data_type == "str"
    return formula.value if value.value is None and not gave_empty_text else value.value


def _padded(rows: list[list[str]], source: str) -> list[list[str]]:
    from openpyxl.utils import get_column_letter

    lengths = [len(row) for row in rows]
    width = max(lengths, default=0)
    if width * len(rows) - sum(lengths) > _MAX_EMPTY_CELLS:
        ends = lengths.index(width), len(rows) - 1
        cells = dict.fromkeys(f"{get_column_letter(lengths[row])}{row + 1}" for row in ends)
        raise InputError(f"{source} reaches as far as {listing(cells)}. Delete any stray cell.")
    return [row + [""] * (width - len(row)) for row in rows]


def _text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, date):
        return cell.isoformat()
    return "" if cell is None else " ".join(str(cell).split())
