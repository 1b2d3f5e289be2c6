"""Dicts, DataArrays and plain arrays as a DataFrame or a Dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.errors import InputError, listing


def is_times_and_values(source: Any) -> bool:
    """Say whether the source is a pair of times and values, and not two records."""
    if not isinstance(source, tuple) or len(source) != 2:
        return False
    return isinstance(source[0], np.ndarray | pd.Index | list | range) or (
        isinstance(source[0], pd.Series | xr.DataArray) and isinstance(source[1], np.ndarray | list)
    )


def with_labels(source: Any, reading: Reading, unnamed: Sequence[str]) -> Any:
    """Convert arrays to a DataFrame or a Dataset, and return any other source as it is."""
    unnamed = [reading.variable] if reading.variable else unnamed
    try:
        if is_times_and_values(source):
            return _from_arrays(source[0], source[1], reading.header[1:] or unnamed)
        if isinstance(source, xr.DataArray):
            return _from_data_array(source, reading, unnamed)
        if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
            has_dimensions = any(isinstance(one, xr.DataArray) for one in source.values())
            return xr.Dataset(source) if has_dimensions else pd.DataFrame(dict(source))
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"These arrays do not make a record: {error}.") from None
    return pd.DataFrame(source) if isinstance(source, pd.Series) else source


def _from_arrays(times: Any, values: Any, names: Sequence[str]) -> pd.DataFrame:
    array = values if np.ma.isMaskedArray(values) else np.asarray(values)
    if array.ndim not in (1, 2) or len(array) != len(times):
        raise InputError(
            f"There are {len(times)} times, so the values need that many rows, and a column for "
            f"each series. Their shape is {array.shape}. Give a field as a DataArray."
        )
    frame = pd.DataFrame(array)
    if frame.shape[1] != len(names):
        expected = f", where {listing(names)} were expected" if names else ""
        raise InputError(
            f"The values have {frame.shape[1]} column(s){expected}. Name them, as with "
            f"{option('header', ['time', 'a', 'b'])}."
        )
    frame.columns = list(names)
    frame.insert(0, "time", pd.Index(times), allow_duplicates=True)
    return frame


def _from_data_array(array: xr.DataArray, reading: Reading, unnamed: Sequence[str]) -> xr.Dataset:
    for along in ("variable", "observed", "measurement"):
        if along in array.dims and along in array.coords:
            return array.to_dataset(along)
    name = reading.variable or array.name or (unnamed[0] if len(unnamed) == 1 else None)
    if name is None:
        raise InputError(f"The DataArray has no name. Say what it holds with {option('variable')}.")
    return array.to_dataset(name=name)
