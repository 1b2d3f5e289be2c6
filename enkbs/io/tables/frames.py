"""A DataFrame as a table, with plain NumPy arrays in place of pandas' extension types."""

import numpy as np
import pandas as pd

from enkbs.errors import InputError
from enkbs.io.tables.columns import Table


def frame_table(frame: pd.DataFrame) -> Table:
    index = frame.index
    frame = frame.dropna(how="all") if frame.index.dtype.kind == "i" else frame
    if any(index.names) or index.dtype.kind != "i":
        names = [name or "time_index" for name in index.names]
        frame = frame.rename_axis(names).reset_index(allow_duplicates=True)
    if not len(frame.columns):
        raise InputError("The DataFrame has no columns.")
    columns, zoned = zip(*(plain_array(column) for _, column in frame.items()), strict=True)
    in_utc = frozenset(np.flatnonzero(zoned).tolist())
    return Table("The DataFrame", list(map(str, frame.columns)), list(columns), in_utc=in_utc)


def plain_array(column: pd.Series) -> tuple[np.ndarray, bool]:
    """Return the values with NaN for pandas' NA, and whether they are dates converted to UTC."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype == object:
        is_boolean = pd.api.types.infer_dtype(column) == "boolean"
        column = column.astype("boolean") if is_boolean else column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M" and column.dt.tz is not None:
        return column.dt.tz_convert(None).to_numpy(), True
    if column.dtype.kind in "biuf" and column.hasnans:
        return column.to_numpy(float, na_value=np.nan), False
    return column.to_numpy(), False
