"""Selecting rows, and reshaping a table so that it has a column for each variable."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from enkbs.base.options import is_offered, option
from enkbs.errors import InputError, listing, suggestion
from enkbs.io.tables.columns import Table, bare, match_variables
from enkbs.io.times.time_columns import PART_OF, is_time_name
from enkbs.io.times.time_parts import MONTHS

_VALUE_NAME = re.compile("values?|val|result|measurement|reading|observation|obs_value")
_FIELDS = re.compile(r"\s*[,;\t]\s*|\s+")
_YEAR = re.compile(r"[12]\d{3}")


def select_rows(table: Table, where: Mapping[str, str]) -> Table:
    """Keep the rows in which each of these columns has its value."""
    for name, wanted in where.items():
        column = table.find(name, "column")
        texts = [str(cell).strip() for cell in table.columns[column]]
        same = {text for text in set(texts) if _same(text, wanted)}
        if len(set(map(_padding, same))) > 1:  # 01 and 1 are then two labels, and not one number
            same = {text for text in same if _padding(text) == _padding(wanted)}
        rows = [row for row, text in enumerate(texts) if text in same]
        if not rows:
            hint = suggestion(wanted, dict.fromkeys(texts))
            raise InputError(f"{table.source}: {name} is never {wanted!r}. {hint}")
        table = table.take(rows).renamed({column: ""})
    return table


def advice_on_runs() -> str:
    """Advise on a source that holds several runs. Not every command takes more than one."""
    choose = f"If the record holds several runs or sites, choose one with {option('where')}"
    if not is_offered("run_column"):
        return f"{choose}."
    return f"{choose}, or name the column that tells them apart with {option('run_column')}."


def _same(text: str, wanted: str) -> bool:
    try:
        if text.isdigit() and wanted.isdigit():  # a long label has more digits than a float
            return int(text) == int(wanted)
        return text == wanted or float(text) == float(wanted)
    except ValueError:
        return False


def _padding(number: str) -> int:
    """Count the zeros before a number."""
    return len(number) - len(re.sub(r"^0+(?=\d)", "", number))


def pivot_long_table(
    table: Table, wanted: Sequence[str], replicable: Sequence[str], time_column: str | None
) -> Table:
    """Give each name its own column, if the table has a column of names and one of values."""
    spellings = [bare(name).casefold() for name in table.names]
    values = [i for i, name in enumerate(spellings) if _VALUE_NAME.fullmatch(name)]
    if len(values) != 1 or match_variables(table.names, wanted):
        return table
    labels = [
        i
        for i, cells in enumerate(table.columns)
        if isinstance(cells[0], str) and match_variables(list(set(map(str, cells))), wanted)
    ]
    if not labels:
        return table
    _require_one_spelling(table, labels[0], wanted)
    timed = [
        i
        for i, name in enumerate(table.names)
        if is_time_name(name) or spellings[i] in PART_OF or name == time_column
    ] or [0]
    first_rows: dict[tuple[int | str, ...], int] = {}
    cells: dict[str, dict[int, int]] = defaultdict(dict)  # by name and by first row, the row
    seen: Counter[tuple[str, ...]] = Counter()
    for row, label in enumerate(table.columns[labels[0]]):
        time = tuple(str(table.columns[i][row]) for i in timed)
        replicate = seen[str(label), *time]
        if replicate and not match_variables([str(label)], replicable):
            if not match_variables([str(label)], wanted):
                continue
            earlier = table.place(cells[str(label)][first_rows[0, *time]])
            raise table.error(row, labels[0], f"has the same time on {earlier}. {advice_on_runs()}")
        seen[str(label), *time] += 1
        cells[str(label)][first_rows.setdefault((replicate, *time), row)] = row
    rows = list(first_rows.values())
    wide = table.take(rows)
    numbers = table.columns[values[0]]
    series = [[str(numbers[at[row]]) if row in at else "" for row in rows] for at in cells.values()]
    return replace(
        wide,
        names=[*(table.names[i] for i in timed), *cells],
        columns=[*(wide.columns[i] for i in timed), *series],
        units={new: table.units[i] for new, i in enumerate(timed) if i in table.units},
        in_utc=frozenset(new for new, i in enumerate(timed) if i in table.in_utc),
        standard_names={},
        bounds={},
    )


def _require_one_spelling(table: Table, column: int, wanted: Sequence[str]) -> None:
    """A name that is mistyped in one row would pass for another series, and its value be lost."""

    def letters(name: str) -> str:
        return re.sub(r"\W", "", bare(name).casefold())

    cells = [str(cell) for cell in table.columns[column]]
    names = list(dict.fromkeys(cells))
    used = [names[i] for found in match_variables(names, wanted).values() for i in found]
    usual = {letters(name): name for name in used}
    for name in names:
        if name not in used and letters(name) in usual:
            problem = f"is spelt {usual[letters(name)]!r} in other rows. Use one spelling."
            raise table.error(cells.index(name), column, problem)


def year_by_month(source: str, lines: Sequence[str], variable: str | None) -> Table | None:
    """Unpivot a table of years by twelve months, or return None if the lines are not one."""
    rows = [_FIELDS.split(line.strip().replace('"', "")) for line in lines]
    header = next(
        (row for row in rows if [cell[:3].casefold() for cell in row[1:13]] == list(MONTHS)), None
    )
    width = len(header) if header else 13
    years = [i for i, row in enumerate(rows) if len(row) >= 13 and _YEAR.fullmatch(row[0])]
    if not years or (not header and any(len(rows[i]) != 13 for i in years)):
        return None
    if variable is None:
        raise InputError(
            f"{source} has a row for each year and a column for each month. Say which of the "
            f"model's variables it holds with {option('variable')}."
        )
    after = next((row for row in rows[years[-1] + 1 :] if any(row)), [])
    if len(after) > 1 and _YEAR.fullmatch(after[0]):
        has_values = len(after) > 2 and re.fullmatch(r"[-+.\d]+", after[1])
        if header or has_values:
            years.append(rows.index(after))  # a year that is not yet over
    for i in range(years[0], years[-1]):
        if any(rows[i]) and rows[i] != header and not (i in years and len(rows[i]) <= width):
            raise InputError(
                f"{source}, line {i + 1}: expected a year and 12 values, not {listing(rows[i], 3)}."
            )
    fill = after[0] if len(after) == 1 else None  # as NOAA's PSL gives it
    cells = [
        (rows[i][0], str(month), cell, i + 1)
        for i in years
        for month, cell in enumerate(rows[i][1:13], 1)
    ]
    year, month, value, numbers = map(list, zip(*cells, strict=True))
    value = ["" if fill and _same(cell, fill) else cell for cell in value]
    return Table(source, ["year", "month", variable], [year, month, value], numbers, " ")
