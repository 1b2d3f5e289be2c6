"""The units and standard names of a record's columns, and whether several records agree on them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from enkbs.errors import InputError, warn
from enkbs.io.tables.columns import Table
from enkbs.io.times.units import unit_registry

_CELSIUS = re.compile(r"(deg(rees?)?[ _]?|°|º)?(c|celsius)", re.IGNORECASE)
_FACTOR = re.compile(r"(/?) *([^\W\d]+|°[CF]|%)(?:\^|\*\*)?(-?\d)?[ .*]*")


def column_metadata(table: Table, columns: Mapping[str, int]) -> dict[str, Any]:
    """Return the attributes of a record that say what its columns hold."""
    found: dict[str, Any] = {}
    for name, column in columns.items():
        found[f"units_of_{name}"] = table.unit(column)
        found[f"standard_name_of_{name}"] = table.standard_names.get(column, "")
    # The brackets of a header may hold any remark, so only a NetCDF file's units count as CF's.
    if table.standard_names and any(found.values()):
        found["units_follow_cf"] = 1
    return {key: value for key, value in found.items() if value}


def require_same_units(records: Sequence[xr.Dataset], titles: Sequence[str] = ()) -> None:
    """Nothing is converted, so all the records that state a column's units must agree.

    If there are two records, `titles` may say what to call them.
    """
    first: dict[str, tuple[int, str]] = {}
    for number, record in enumerate(records, 1):
        for name in record["variable"].values:
            if not (units := record.attrs.get(f"units_of_{name}")):
                continue
            first_number, first_units = first.setdefault(name, (number, units))
            agree = units == first_units or _agree(units, first_units)
            one, other = titles or (f"Record {first_number}", f"record {number}")
            problem = (
                f"{one} gives {name} in {first_units!r}, but {other} in {units!r}. Nothing is "
                "converted"
            )
            if agree is None:
                warn(f"{problem}, so make sure that these are the same unit.")
            elif not agree:
                raise InputError(f"{problem}, so bring the records to one unit first.")


def _agree(first: str, second: str) -> bool | None:
    """Say whether two spellings name one unit, or return None if they cannot be compared."""
    registry = unit_registry()
    try:
        one, other = (registry.Unit(_in_pints_notation(text)) for text in (first, second))
        converted = registry.Quantity(np.array([0.0, 1.0]), one).m_as(other)
    except Exception:  # Pint's errors are of many unrelated types
        return None
    return bool(np.allclose(converted, [0, 1]))


def _in_pints_notation(text: str) -> str:
    """CF writes `m s-1` for what Pint calls `m * s**-1`."""
    text = text.strip()
    if _CELSIUS.fullmatch(text):
        return "degC"
    if _FACTOR.sub("", text):
        raise ValueError(f"{text!r} is not a product of units.")
    factors = (
        f"{slash or '*'} {unit}**{power or 1}" for slash, unit, power in _FACTOR.findall(text)
    )
    return " ".join(["1", *factors])
