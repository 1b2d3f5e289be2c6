"""What an estimator is asked: a model, a record, and the part that each name plays."""

from collections.abc import Sequence
from copy import copy

import numpy as np
import xarray as xr

from enkbs.arrays import Floats, Integers
from enkbs.assimilation.roles import assign_roles
from enkbs.errors import InputError
from enkbs.models.model import Model


class Problem:
    """`record` holds `state(time, variable)`, with NaN where a value is missing.

    Its model variables are observed, or those in `observe`; the others in it are then a truth to
    score against. Only `effects` are assimilated, if given; the rest still enter the drift.
    """

    def __init__(
        self,
        model: Model,
        record: xr.Dataset,
        observe: Sequence[str] | None = None,
        effects: Sequence[str] | None = None,
    ) -> None:
        self.model = model
        self.record = record
        self.time = np.array(record["time"].values, float)
        if len(self.time) < 2 or not (np.diff(self.time) > 0).all():
            raise InputError("Observations need at least two times, in increasing order.")
        self._table = record["state"].transpose("time", "variable").values
        self._column = {str(name): i for i, name in enumerate(record["variable"].values)}
        self.roles = assign_roles(model, self._column, observe, effects)

    def with_model(self, model: Model) -> "Problem":
        """The same record under another model of the same names."""
        other = copy(self)
        other.model = model
        return other

    def columns(self, names: Sequence[str], rows: slice | Integers = slice(None)) -> Floats:
        """(time, name) from the record; NaN for a name that it lacks."""
        at = np.array([self._column.get(name, -1) for name in names], int)
        values = np.take(self._table[rows], at, axis=1).astype(float, copy=False)
        values[:, at < 0] = np.nan
        return values

    def truth_columns(self, variables: Sequence[str]) -> list[str]:
        """The column to score each variable against, or "" if it has none."""
        unread = self._column.keys() - set(self.roles.observed)
        return [name if name in unread else "" for name in variables]
