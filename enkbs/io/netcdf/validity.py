"""What NetCDF's conventions mark as missing, and xarray leaves in: default fills, valid ranges."""

import numpy as np
import xarray as xr


def valid_values(series: xr.Variable) -> np.ndarray:
    """With NaN for those."""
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
            invalid |= beyond(*_comparable(series, values, stored, limit))
    return np.where(invalid, np.nan, values) if invalid.any() else values


def _type(series: xr.Variable) -> np.dtype:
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
    return stored.round() if _type(series).kind in "iu" else stored


def _default_fill(series: xr.Variable) -> float:
    """What a file holds where nothing was written, unless it names a fill value of its own."""
    if "dtype" not in series.encoding or "_FillValue" in series.encoding or _is_unsigned(series):
        return np.nan
    from netCDF4 import default_fillvals

    return float(default_fillvals.get(_type(series).str[1:], np.nan))


def _comparable(
    series: xr.Variable, values: np.ndarray, stored: np.ndarray, limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A limit is on the stored values, unless those are whole and packed and it is not."""
    kind = _type(series)
    if limit.dtype.kind == "f" and kind.kind in "iu" and _is_packed(series):
        return values, limit.astype(values.dtype)
    if _is_unsigned(series) and limit < 0:
        return stored, limit.astype(kind).view(f"u{kind.itemsize}")
    return stored, limit.astype(kind) if kind.kind == "f" else limit
