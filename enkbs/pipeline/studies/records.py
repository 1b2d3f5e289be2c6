"""The records of a study that has one run for each: from a glob, a mapping or a CSV table."""

import csv
import glob
import io
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field

from enkbs.base.settings import Reading, Text, listed, separated
from enkbs.errors import InputError, listing
from enkbs.io.files import read_text

MAX_TABLE_BYTES = 10**7
Files = Annotated[list[Text], BeforeValidator(listed), Field(min_length=1)]
Names = Annotated[list[str], BeforeValidator(separated)]
BY_NAME = "where", "columns", "parameters"  # the options that are mappings


class RecordOptions(Reading):
    """The options of a study that may differ from record to record."""

    model_config = ConfigDict(populate_by_name=True)

    parameters: dict[str, Any] = {}
    observe: Names | None = None
    inputs: Files | None = None
    resume: Text | None = None
    withhold: Text | None = None
    from_: Text | None = Field(None, alias="from")


class Record(RecordOptions):
    file: Files  # several files are fitted jointly


def expanded(given: Any) -> Any:
    """Turn a glob or a table into a mapping of the records by name. Leave plain files alone."""
    if isinstance(given, str) and glob.has_magic(given) and not Path(given).exists():
        given = _matches(given)
    elif isinstance(given, dict) and given.keys() == {"table"}:
        given = _rows(Path(str(given["table"])))
    if not isinstance(given, dict):
        return listed(given)
    return {name: one if isinstance(one, dict) else {"file": one} for name, one in given.items()}


def _matches(pattern: str) -> dict[str, str]:
    """Name each file by the folders or the stem that the wildcards stand in.

    A name must not depend on the other files, or a new file would move their results.
    """
    parts = Path(pattern).parts
    varying = [i for i, part in enumerate(parts) if glob.has_magic(part)]
    fixed_at_end = len(parts) - 1 - varying[-1]
    found: dict[str, str] = {}
    for file in sorted(glob.glob(pattern, recursive=True)):  # noqa: PTH207, which is only relative
        if not Path(file).is_file():
            continue
        own = Path(file).parts
        name = Path(*own[varying[0] : len(own) - fixed_at_end]).as_posix()
        name = name if fixed_at_end else name.removesuffix(Path(file).suffix)
        if found.setdefault(name, file) != file:
            raise InputError(
                f"{found[name]} and {file} would both be called {name!r}. Narrow the pattern, or "
                "name the records in a table."
            )
    if not found:
        raise InputError(
            f"no file matches {pattern!r} in {Path.cwd()}. Correct the pattern or, if another rule "
            "is to make the files, name them in a table."
        )
    return found


def _rows(path: Path) -> dict[str, dict[str, Any]]:
    """Read a table with the columns `record` and `file`, and perhaps options."""
    lines = [
        (number, cells)
        for number, cells in enumerate(_cells(path), 1)
        if any(cells) and not cells[0].startswith("#")
    ]
    header = _checked_header(path, lines[0][1] if lines else [])
    records: dict[str, dict[str, Any]] = {}
    for number, cells in lines[1:]:
        if any(cells[len(header) :]) or len(cells) < len(header):
            raise InputError(
                f"{path}, line {number}: there are {len(cells)} cells for {len(header)} columns."
            )
        row: dict[str, Any] = {}
        for column, cell in zip(header, cells, strict=False):
            key, _, inner = column.partition(".")
            if cell and key:
                row[key] = row.get(key, {}) | {inner: cell} if inner else cell
        name = row.pop("record", None) or Path(row.get("file", "")).stem
        if "file" not in row:
            raise InputError(f"{path}, line {number}: the column `file` is empty.")
        if records.setdefault(name, row) is not row:
            raise InputError(
                f"{path}, line {number}: {name!r} is listed twice. Give each row a name of its own "
                "in the column `record`."
            )
    if not records:
        raise InputError(f"{path} has no rows.")
    return records


def _cells(path: Path) -> list[list[str]]:
    text = read_text(path, MAX_TABLE_BYTES)
    first = next((one for one in text.splitlines() if one.strip() and one[0] != "#"), "")
    delimiter = max(",;\t", key=first.count)
    try:
        rows = csv.reader(
            io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        return [[cell.strip() for cell in row] for row in rows]
    except csv.Error as error:
        raise InputError(f"{path} is not a valid CSV table: {error}.") from None


def _checked_header(path: Path, header: list[str]) -> list[str]:
    """Blank out the columns that are the user's own notes, and refuse a misspelt option."""
    known = ["record", *(field.alias or key for key, field in Record.model_fields.items())]
    kept = []
    for column in header:
        key, dot, inner = column.partition(".")
        key = key.lower()
        if key in known and bool(inner) != (key in BY_NAME):
            spelling = f"{key}.NAME" if key in BY_NAME else key
            raise InputError(f"{path}: write the column {column!r} as {spelling!r}.")
        if key not in known and (close := get_close_matches(key, known, 1, 0.8)):
            raise InputError(
                f"{path}: the column {column!r} is no option. "
                f"Did you mean {close[0] + dot + inner!r}? "
                "If it holds notes, give it another name."
            )
        kept.append(key + dot + inner if key in known else "")
    if "file" not in kept:
        raise InputError(
            f"{path} needs a column `file`, with the path of each record. "
            f"Its columns are: {listing(header) or 'none'}."
        )
    if repeated := [column for column in kept if column and kept.count(column) > 1]:
        raise InputError(f"{path} has the column {repeated[0]!r} twice.")
    return kept
