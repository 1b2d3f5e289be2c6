"""What an estimator is asked: a model, a record, and the part that each name plays."""

from collections.abc import Sequence
from copy import copy

import numpy as np
import xarray as xr

from enkbs.assimilation.problem.past import Past
from enkbs.assimilation.problem.roles import assign_roles
from enkbs.base.arrays import Flags, Floats, Integers, count_finite, hold_last
from enkbs.errors import InputError
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import Operation
from enkbs.models.inputs import InputSeries
from enkbs.models.measurements import Measurement, exact_observation
from enkbs.models.model import Model
from enkbs.models.names import truth_name


class Problem:
    """`record` holds `state(time, variable)`, with NaN where a value is missing.

    Its variables and measurements are observed, or those in `observe`; other variables in it are
    then a truth to score against. Only `effects` are assimilated, if given; the rest are
    conditioned on. With a `past`, the first row is empty, and stands for the end of that.
    """

    def __init__(
        self,
        model: Model,
        record: xr.Dataset,
        observe: Sequence[str] | None = None,
        effects: Sequence[str] | None = None,
        past: Past | None = None,
    ) -> None:
        self.past = past
        self.record = record
        self.time = np.array(record["time"].values, float)
        if len(self.time) < 2 or not (np.diff(self.time) > 0).all():
            raise InputError("The record has fewer than two rows, or its times do not increase.")
        self._table = record["state"].transpose("time", "variable").values
        self._column = {str(name): i for i, name in enumerate(record["variable"].values)}
        self.roles = assign_roles(model, self._column, observe, effects)
        series = InputSeries(model.inputs, record, self.time[0], self.time[-1], model.driven_by)
        self.inputs = series.at(self.time)
        self.model = model.with_first_inputs(self.inputs[0])
        self.measurements = self._measurements()
        for name, measurement in self.measurements.items() if model.inputs else ():
            read = measurement.value.names | measurement.error.names
            first = self.time[np.isfinite(self.columns([name])[:, 0])].min(initial=np.inf)
            series.require(read, first, f"the first value of {name}")

    def with_model(self, model: Model) -> "Problem":
        """The same record under another model of the same names."""
        other = copy(self)
        other.model = model.with_first_inputs(self.inputs[0])
        other.measurements = other._measurements()
        return other

    def at_rows(self, rows: Integers) -> "Problem":
        """The same for some rows of the record."""
        return Problem(self.model, self.record.isel(time=rows), self.roles.observed)

    def columns(self, names: Sequence[str], rows: slice | Integers = slice(None)) -> Floats:
        """(time, name) from the record; NaN for a name that it lacks."""
        at = np.array([self._column.get(name, -1) for name in names], int)
        values = np.take(self._table[rows], at, axis=1).astype(float, copy=False)
        values[:, at < 0] = np.nan
        return values

    def truth_columns(self, variables: Sequence[str]) -> list[str]:
        """The column to score each variable against, or "" if it has none."""
        unread = self._column.keys() - set(self.roles.observed)
        columns = (
            truth_name(name) if name in self.model.measurements else name for name in variables
        )
        return [column if column in unread else "" for column in columns]

    def constant_error(self, column: str) -> float | None:
        """The standard deviation of a column's error, unless that varies."""
        error = self.measurements[column].full_error
        if not error.names <= self.model.parameters.keys():
            return None
        value = float(value_of(error, self.model.parameters))
        if not 0 <= value < np.inf:
            raise InputError(
                f"The error of {column} must be finite and not negative, not {value:g}."
            )
        return value

    def exact_variable(self, column: str) -> str | None:
        """The variable that a column gives exactly, if it does."""
        if column not in self.model.measurements:
            return column
        measurement = self.measurements[column]
        exact = not measurement.log and self.constant_error(column) == 0
        return measurement.variable if exact else None

    def estimated(self) -> list[str]:
        """The hidden variables, and the observed ones that are missing at some time."""
        observed = [name for name in self.roles.observed if name not in self.model.measurements]
        known = count_finite(self.columns(observed))
        if self.past:
            known += np.ptp(self.past.state["members"][self.model.rows(observed)], axis=1) == 0
        gappy = known < len(self.time)
        wanted = {*self.roles.hidden, *np.array(observed)[gappy]}
        return [name for name in self.model.variables if name in wanted]

    def positive_variables(self) -> Flags:
        """By variable: whether it, or a multiple of it, is measured on a log scale, and only so."""
        variables = set(self.model.variables)
        positive = set()
        for one in self.measurements.values():
            operations = {item.name for item in one.value.program if isinstance(item, Operation)}
            named = one.value.names & variables
            if one.log and operations <= {"*", "/"} and len(named) == 1:
                positive |= named
        positive -= {one.variable for one in self.measurements.values() if not one.log}
        return np.array([name in positive for name in self.model.variables])

    def states(self, points: Integers) -> Floats:
        """Rough states, (point, row): a variable's last recorded value, or its initial mean."""
        model = self.model
        start = model.initial_mean.clip(*model.limits)
        states = np.hstack([np.tile(start, (len(points), 1)), self.inputs[points]])
        direct = {one.variable: name for name, one in self.measurements.items() if one.variable}
        values = self.columns(list(direct.values()), points)
        if not np.isfinite(values).all():
            every = self.columns(list(direct.values()))
            values = hold_last(every, np.isfinite(every))[points]
        states[:, model.rows(direct)] = values
        return states

    def probes(self, most: int) -> tuple[Floats, Floats]:
        """Times spread over the record, with rough states, at which to examine the model."""
        points = np.unique(np.linspace(0, len(self.time) - 1, most).astype(int))
        return self.time[points], self.states(points)

    def _measurements(self) -> dict[str, Measurement]:
        """What each observed column measures."""
        declared = self.model.measurements
        return {name: declared.get(name) or exact_observation(name) for name in self.roles.observed}
