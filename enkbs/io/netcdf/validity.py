"""Missing data that xarray does not mask: default fill values, valid ranges and quality flags."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.base.arrays import Flags
from enkbs.errors import listing, warn

# CF leaves the words of `flag_meanings` to each file. These cover the usual schemes of quality
# control, such as QARTOD and OceanSITES.
_BAD = re.compile(
    r"\b(bad|fail\w*|invalid|missing|erroneous|error|reject\w*|corrupt\w*|unusable|malfunction\w*"
    r"|non ?functional|(out of|outside)( \w+)? range|no data|not (good|ok|valid|usable))\b"
)
_GOOD = re.compile(
    r"\b(good|pass\w*|ok|valid|nominal|normal|best|accept\w*|unknown|unchecked"
    r"|no (qc|quality control|flags?)|not (evaluated|checked|applied))\b"
)
_NOT_BAD = re.compile(r"\b(no|not) (bad|fail|missing|error)")


def valid_values(series: xr.Variable) -> np.ndarray:
    """Return the values, with NaN for a default fill value or one outside the valid range."""
    values = series.values
    if values.dtype.kind not in "fiu":
        return values
    stored = _as_stored(series, values)
    invalid = stored == _default_fill(series)
    ends = series.attrs.get("valid_min"), series.attrs.get("valid_max")
    if np.size(series.attrs.get("valid_range", ())) == 2:
        ends = tuple(series.attrs["valid_range"])
    for end, beyond in zip(ends, (np.less, np.greater), strict=True):
        if (limit := np.asarray(end)).dtype.kind in "fiu":
            invalid |= beyond(*_values_and_limit(series, values, stored, limit))
    return np.where(invalid, np.nan, values) if invalid.any() else values


def _stored_dtype(series: xr.Variable) -> np.dtype:
    return np.dtype(series.encoding.get("dtype", series.dtype))


def _is_packed(series: xr.Variable) -> bool:
    return bool(series.encoding.keys() & {"scale_factor", "add_offset"})


def _is_unsigned(series: xr.Variable) -> bool:
    return str(series.encoding.get("_Unsigned")).casefold() == "true"


def _as_stored(series: xr.Variable, values: np.ndarray) -> np.ndarray:
    if not _is_packed(series):
        return values
    offset, scale = series.encoding.get("add_offset", 0), series.encoding.get("scale_factor", 1)
    stored = (values.astype(float) - offset) / scale
    return stored.round() if _stored_dtype(series).kind in "iu" else stored


def _default_fill(series: xr.Variable) -> float:
    """Return what a file holds where nothing was written, unless it names its own fill value."""
    if "dtype" not in series.encoding or "_FillValue" in series.encoding or _is_unsigned(series):
        return np.nan
    from netCDF4 import default_fillvals

    return float(default_fillvals.get(_stored_dtype(series).str[1:], np.nan))


def _values_and_limit(
    series: xr.Variable, values: np.ndarray, stored: np.ndarray, limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A limit is on the stored values, unless those are whole and packed and it is not."""
    kind = _stored_dtype(series)
    if limit.dtype.kind == "f" and kind.kind in "iu" and _is_packed(series):
        return values, limit.astype(values.dtype)
    if _is_unsigned(series) and limit < 0:
        return stored, limit.astype(kind).view(f"u{kind.itemsize}")
    return stored, limit.astype(kind) if kind.kind == "f" else limit


def flag_names(variable: xr.Variable) -> list[str]:
    return str(variable.attrs.get("ancillary_variables", "")).split()


def without_bad_values(
    name: str, variable: xr.Variable, dataset: xr.Dataset, flags: Collection[str], source: str
) -> xr.Variable:
    """Mask the values that a flag calls bad, and warn of any other flag that is not good."""
    present = variable.notnull().values
    bad = np.zeros(variable.shape, bool)
    for flag_name in flags:
        flag = dataset.variables.get(flag_name)
        if flag is None or "flag_meanings" not in flag.attrs:
            continue  # it is another kind of ancillary variable, such as a standard error
        try:
            conditions = _conditions(flag.squeeze().set_dims(variable.sizes))
        except (ValueError, TypeError):
            warn(f"{source}: the flags in {flag_name} cannot be read, so all of {name} is used.")
            continue
        dropped, doubtful = {}, {}
        for meaning, holds in conditions:
            words = re.sub(r"[\W_]+", " ", meaning.casefold())
            if _NOT_BAD.search(words) or not (holds := holds & present & ~bad).any():
                continue
            if _BAD.search(words):
                dropped[meaning] = holds
                bad |= holds
            elif not _GOOD.search(words):
                doubtful[meaning] = holds
        doubtful = {key: holds & ~bad for key, holds in doubtful.items() if (holds & ~bad).any()}
        for found, outcome in ((dropped, "read as missing"), (doubtful, "used like the rest")):
            if found:
                count = np.any(list(found.values()), axis=0).sum()
                warn(
                    f"{source}: {flag_name} flags {count:,} value(s) of {name} as "
                    f"{listing(found)}. They are {outcome}."
                )
    return variable.copy(data=np.where(bad, np.nan, variable.values)) if bad.any() else variable


def _conditions(flag: xr.Variable) -> list[tuple[str, Flags]]:
    """Return each meaning with where it holds: its bits are set, or the masked bits equal it."""
    meanings = " ".join(np.ravel(flag.attrs["flag_meanings"])).split()
    masks, values = (_codes(flag.attrs.get(key, ())) for key in ("flag_masks", "flag_values"))
    if {len(masks), len(values)} - {0} != {len(meanings)}:
        raise ValueError("The flag does not have one code for each meaning.")
    stored = flag.values.ravel()
    numbers = stored if stored.dtype.kind in "fiub" else pd.to_numeric(stored.astype(str), "coerce")
    is_given = ~np.isnan(numbers).reshape(flag.shape)
    codes = np.nan_to_num(numbers).astype(np.int64).reshape(flag.shape)
    conditions = []
    for i, meaning in enumerate(meanings):
        bits = codes & masks[i] if masks else codes
        conditions.append((meaning, is_given & (bits == values[i] if values else bits != 0)))
    return conditions


def _codes(attribute: object) -> list[int]:
    """Many files write the list as text, such as "1, 2, 4"."""
    if isinstance(attribute, str):
        return [int(code) for code in re.findall(r"-?\d+", attribute)]
    return np.ravel(np.asarray(attribute)).astype(np.int64).tolist()
