"""What an estimator is asked: a model, a record, and the part that each name plays."""

from collections.abc import Mapping, Sequence
from copy import copy

import numpy as np
import xarray as xr

from enkbs.assimilation.problem.past import Past
from enkbs.assimilation.problem.replicates import (
    Readings,
    in_neighbourhoods,
    read_readings,
    shuffled,
)
from enkbs.assimilation.problem.roles import assign_roles
from enkbs.base.arrays import Flags, Floats, Integers, count_finite, hold_last
from enkbs.errors import InputError, listing
from enkbs.models.distributions.family import Link
from enkbs.models.error_regression import (
    CorrelatedErrors,
    ErrorRegression,
    error_groups,
    independent_errors,
)
from enkbs.models.evaluation import value_of
from enkbs.models.events import names_read_by
from enkbs.models.expansion import delayed_inputs, with_memory, with_totals
from enkbs.models.expressions import Operation
from enkbs.models.grids.neighbours import Neighbour
from enkbs.models.inputs import InputSeries
from enkbs.models.measurements import Measurement, exact_observation
from enkbs.models.model import Model
from enkbs.models.names import truth_name

_PROBED = 10**6  # values


class Problem:
    """`record` holds `state(time, variable)`, with NaN where a value is missing.

    Its variables and measurements are observed, or those in `observe`; other variables in it are
    then a truth to score against. Only `effects` are assimilated, if given; the rest are
    conditioned on, which is for the paper's methods alone.
    With a `past`, the first row is empty, and stands for the end of that. If the record is
    part of another, that one's inputs are the `whole`.

    Where values repeat at a time or are censored, the record also has `replicates` and `censored`,
    in either layout of `enkbs.base.ragged`. A *reading* is one replicate at one time. On a grid the
    replicates are the sites that were measured, and each axis has a column.
    """

    def __init__(
        self,
        model: Model,
        record: xr.Dataset,
        observe: Sequence[str] | None = None,
        effects: Sequence[str] | None = None,
        past: Past | None = None,
        whole: InputSeries | None = None,
    ) -> None:
        self.past = past
        self.record = record
        self.time = np.array(record["time"].values, float)
        if len(self.time) < (1 if model.grid else 2) or not (np.diff(self.time) > 0).all():
            raise InputError("The record has fewer than two rows, or its times do not increase.")
        self._table = record["state"].transpose("time", "variable").values
        self._column = {str(name): i for i, name in enumerate(record["variable"].values)}
        self.has_replicates = "replicates" in record
        self.is_censored = "censored" in record
        # The columns whose variables restart from 0 at each value, as the user's model has them.
        self.totals: dict[str, Measurement] = {}
        self.roles = assign_roles(model, self._column, observe, effects)
        series = InputSeries(model.inputs, record, self.time[0], self.time[-1], model.driven_by)
        if whole:
            series.fields, series.by_site = whole.fields, whole.by_site
        elif model.grid:
            driving = model.driven_by | model.initial_inputs
            series.locate(record, model.grid, driving, past.state if past else {})
        self.input_series = series
        self.inputs = series.at(self.time)
        self.run: str = record.attrs.get("run") or "1"
        self.model = model.in_run(self.run).driven(self.input_series)
        self.measurements = self._measurements()
        self._readings = read_readings(record)
        if self.has_replicates:
            self._readings = self._in_order_of_analysis()
        self.reading_layout = self._readings.layout
        self.located = model.grid.locate(self.readings(model.axes)) if model.grid else None
        self._correlated_errors = self._find_correlated_errors()
        for name, measurement in self.measurements.items() if model.inputs else ():
            first = self.time[np.isfinite(self.columns([name])[:, 0])].min(initial=np.inf)
            series.require(measurement.names, first, f"the first value of {name}")
            self._require_inputs_at_sites(name, measurement)
        for name, changes in model.events.items():
            first = series.known[name][0].min(initial=np.inf)
            series.require(names_read_by(changes), first, f"the first event of {name}")

    def _require_inputs_at_sites(self, column: str, measurement: Measurement) -> None:
        series = self.input_series
        if measurement.footprint and (read := measurement.value.names & series.fields.keys()):
            raise InputError(
                f"{column} has a footprint, so its value cannot read {listing(sorted(read))}, "
                "which varies in both space and time."
            )
        for name in sorted(measurement.predicted.names & series.by_site):
            value, own = self.readings([column, name]).T
            if (lacking := np.isfinite(value) & np.isnan(own)).any():
                assert self.model.grid
                place = self.model.grid.spelled(self.readings(self.model.axes)[lacking.argmax()])
                raise InputError(
                    f"The input {name} differs between sites, so each value of {column} needs its "
                    f"own. It is missing at t = {self.time_of(lacking.argmax()):g}, {place}."
                )
            if any(leaf.startswith(f"{name}[") for leaf in measurement.leaves):
                raise InputError(
                    f"{column} reads neighbours of {name}, which is known only at sites."
                )

    def _in_order_of_analysis(self) -> Readings:
        """Errors with a length are approximated best in a random order, as replicates are."""
        grid, measurements = self.model.grid, self.measurements.values()
        columns = [self._column[name] for name in grid.names] if grid else []
        if not (grid and self.is_gaussian) or any(one.correlation.lengths for one in measurements):
            return shuffled(self._readings, self.time, columns)
        steps = grid.lattice(self._readings.values[:, columns])
        return in_neighbourhoods(self._readings, self.time, steps)

    def require_two_times(self, what: str) -> None:
        if len(self.time) < 2:
            raise InputError(f"{what} needs a record of two times or more, but this has one.")

    def with_model(self, model: Model) -> "Problem":
        """Return the same record under another model with the same names."""
        other = copy(self)
        other.model = model.in_run(self.run).driven(self.input_series)
        other.measurements = other._measurements()
        return other

    def expanded(self) -> "Problem":
        """Return the problem as a filter runs it, with further hidden variables and inputs.

        These stand for the delays and then for the totals. The model's own variables come first.
        """
        other = self
        if self.model.delays:
            other = copy(self)
            other.input_series = delayed_inputs(self.model, self.input_series, self.time)
            other.inputs = other.input_series.at(self.time)
            other.model = with_memory(self.model, other.input_series)
            other.measurements = other._measurements()
        totals = {name: one for name, one in other.measurements.items() if one.total}
        if (model := with_totals(other.model)) is self.model:
            return self
        other = copy(other)
        other.model, other.totals = model, totals
        other.measurements = other._measurements()
        added = model.variables[len(self.model.variables) :]
        other.roles = self.roles._replace(hidden=[*self.roles.hidden, *added])
        return other

    def events_due(self) -> Flags:
        """Flag, by (time, event), where each of the model's events happens."""
        return np.isfinite(self.columns(list(self.model.events)))

    def has_observation(self) -> Flags:
        """Flag the times at which some observed column has a value."""
        return np.asarray(np.isfinite(self.columns(self.roles.observed)).any(axis=1))

    def at_rows(self, rows: Integers) -> "Problem":
        """Return the problem for some rows of the record, and any events between those."""
        if self.model.events:
            due = np.flatnonzero(self.events_due().any(axis=1))
            rows = np.union1d(rows, due[(due > rows[0]) & (due < rows[-1])])
        record = self.record.isel(time=rows).copy(deep=True)
        if self.model.inputs:  # their own values may be in rows that are left out
            table = record["state"].transpose("time", "variable").values
            for name, values in zip(self.model.inputs, self.inputs[rows].T, strict=True):
                if name in self._column:  # an event may have no column
                    table[:, self._column[name]] = values
        return Problem(self.model, record, self.roles.observed, whole=self.input_series)

    def without(self, hidden: xr.DataArray) -> "Problem":
        """Return the problem with these values of the record's readings left out."""
        record = self.record.transpose("time", ..., "variable")
        key = "replicates" if self.has_replicates else "state"
        record = record.assign({key: record[key].where(~hidden)})
        if self.has_replicates:
            layout, values, _, _ = read_readings(record)
            first = np.take_along_axis(values, layout.first_present(values), axis=0)
            is_observed = record["variable"].isin(self.roles.observed).values
            record["state"] = ("time", "variable"), np.where(is_observed, first, self._table)
        return Problem(self.model, record, self.roles.observed, whole=self.input_series)

    def columns(self, names: Sequence[str], rows: slice | Integers = slice(None)) -> Floats:
        """Return these columns of the record as (time, name), with NaN for one that it lacks."""
        return self._take(self._table[rows], names)

    def readings(self, names: Sequence[str], chosen: slice | Integers = slice(None)) -> Floats:
        """Return these columns as (reading, name), with the replicates of each time in turn."""
        return self._take(self._readings.values[chosen], names)

    def in_given_order(self, by_reading: np.ndarray) -> np.ndarray:
        """Reorder a table by reading, so that the replicates of each time are as in the record."""
        return by_reading[self._readings.original]

    def sides(self, names: Sequence[str]) -> Floats:
        """Return −1 where a reading is an upper limit on the value, and 1 where it is a lower
        one."""
        if self._readings.sides is None:
            return np.zeros((0, len(names)))
        return np.nan_to_num(self._take(self._readings.sides, names))

    def restarts(self, totals: Sequence[str]) -> Flags:
        """Flag, by (time, total), where a new period begins: after a value, or as the record
        says."""
        found = np.isfinite(self.columns(totals))
        if "restart" in self.record:
            stated = self.record["restart"].transpose("time", "variable").values
            found |= self._take(stated, totals) == 1
        return found

    def reading_inputs(self) -> Floats:
        """Return the inputs by reading, since an error's size may differ between replicates."""
        if not self.has_replicates and self.model.grid is None:
            return self.inputs
        own = self.readings(list(self.model.inputs))
        shared = self.inputs[self.reading_layout.rows]
        for name in self.model.input_fields:
            shared[:, list(self.model.inputs).index(name)] = self.field_at_sites(name)
        return np.where(np.isnan(own), shared, own)

    def field_at_sites(self, leaf: str) -> Floats:
        """Interpolate an input that is a field, or a neighbour of one, to each reading."""
        assert self.located and self.model.grid
        points, weights = self.located.weights.take(self.located.site_of)
        neighbour, times = Neighbour.of(leaf), self.time[self.reading_layout.rows]
        sources = neighbour.walk(self.model.grid).source[points]
        return np.sum(self.model.input_fields[neighbour.name].at(times, sources) * weights, axis=1)

    def with_columns(self, more: Mapping[str, Floats]) -> "Problem":
        """Return the problem with these further columns, or other values in them, by reading."""
        other = copy(self)
        first, added = self._readings.values.shape[1], np.column_stack(list(more.values()))
        other._column = self._column | {name: first + j for j, name in enumerate(more)}
        other._table = np.hstack([self._table, added[self.reading_layout.starts[:-1]]])
        other._readings = self._readings._replace(values=np.hstack([self._readings.values, added]))
        if (sides := self._readings.sides) is not None:
            other._readings = other._readings._replace(sides=np.hstack([sides, 0 * added]))
        return other

    def trials(self, column: str) -> Floats:
        """Return the trials by reading; they are NaN if hidden, or if the column is not
        binomial."""
        one = self.measurements[column]
        time = self.time[self.reading_layout.rows]
        given = dict(zip(self.model.inputs, self.reading_inputs().T, strict=True))
        given |= {"t": time, **self.model.parameters}
        known = one.distribution == "binomial" and one.full_shape.names <= given.keys()
        return np.broadcast_to(value_of(one.full_shape, given) if known else np.nan, time.shape)

    def time_of(self, reading: int | np.integer) -> float:
        return float(self.time[self.reading_layout.rows[reading]])

    def _take(self, table: Floats, names: Sequence[str]) -> Floats:
        at = np.array([self._column.get(name, -1) for name in names], int)
        values = np.take(table, at, axis=1).astype(float, copy=False)
        values[:, at < 0] = np.nan
        return values

    def truth_columns(self, variables: Sequence[str]) -> list[str]:
        """Return the column to score each variable against, or "" if it has none."""
        unread = self._column.keys() - set(self.roles.observed)
        columns = (
            truth_name(name) if name in self.model.measurements else name for name in variables
        )
        return [column if column in unread else "" for column in columns]

    def constant_error(self, column: str) -> float | None:
        """Return the standard deviation of a column's observation error, or None if it varies."""
        error = self.measurements[column].full_error
        if not error.names <= self.model.parameters.keys():
            return None
        value = float(value_of(error, self.model.parameters))
        if not 0 <= value < np.inf:
            raise InputError(
                f"The error of {column} must be finite and not negative, not {value:g}."
            )
        return value

    def error_regression(self) -> ErrorRegression:
        """Return the correlation of the effects' errors, in the form that every filter uses."""
        errors = self._correlated_errors
        return errors.regression(self.model) if errors else independent_errors()

    def correlated_with(self, column: str) -> list[str]:
        """Return the effects whose errors depend on this one's, with the column itself."""
        names, errors = self.roles.effects, self._correlated_errors
        groups = ([names[j] for j in group] for group in (errors.groups if errors else ()))
        return next((group for group in groups if column in group), [column])

    def idle_correlation(self) -> list[str]:
        """Return columns whose errors are declared to be correlated, but which share no row."""
        errors = self._correlated_errors
        return errors.never_together(np.isfinite(self.readings(errors.columns))) if errors else []

    def require_defined(self, column: str) -> None:
        """Raise an error unless the constants of a column's distribution are in their ranges."""
        one, parameters = self.measurements[column], self.model.parameters
        if self.constant_error(column) == 0 and not (one.is_gaussian or one.family.counts):
            raise InputError(f"The error of {column} is the scale of its distribution, so not 0.")
        if one.family.shape and one.full_shape.names <= parameters.keys():
            shape = float(value_of(one.full_shape, parameters))
            if not 0 < shape < np.inf:
                raise InputError(
                    f"The {one.family.shape} of {column} must be above 0, not {shape:g}."
                )

    @property
    def is_gaussian(self) -> bool:
        """Return whether every observation is its prediction plus a Gaussian error."""
        return not self.is_censored and all(one.is_gaussian for one in self.measurements.values())

    def exact_variable(self, column: str) -> str | None:
        """Return the variable that a column gives exactly, if there is one."""
        if column not in self.model.measurements:
            return column
        measurement = self.measurements[column]
        exact = measurement.is_gaussian and not measurement.log and self.constant_error(column) == 0
        return measurement.variable if exact else None

    def estimated(self) -> list[str]:
        """Return the hidden variables, and the observed ones that are missing at some time."""
        if self.model.grid:
            return list(self.model.variables)
        observed = [name for name in self.roles.observed if name not in self.model.measurements]
        known = count_finite(self.columns(observed))
        if self.past:
            known += np.ptp(self.past.state["members"][self.model.rows(observed)], axis=1) == 0
        gappy = known < len(self.time)
        wanted = {*self.roles.hidden, *np.array(observed)[gappy]}
        return [name for name in self.model.variables if name in wanted]

    def positive_variables(self) -> Flags:
        """Flag the variables that are observed as factors within a logarithm, and only so."""
        variables = set(self.model.variables)
        positive: set[str] = set()
        for one in (*self.measurements.values(), *self.totals.values()):
            operations = {item.name for item in one.value.program if isinstance(item, Operation)}
            if one.transform == Link.LOG and operations <= {"*", "/"}:
                positive |= one.value.names & variables
        linear = (one for one in self.measurements.values() if one.transform != Link.LOG)
        positive -= {one.variable for one in linear}
        return np.array([name in positive for name in self.model.variables])

    def states(self, points: Integers) -> Floats:
        """Rough states, (point, row): a variable's last recorded value, or its initial mean."""
        model = self.model
        start = model.initial_mean.clip(*model.limits)
        states = np.hstack([np.tile(start, (len(points), 1)), np.nan_to_num(self.inputs[points])])
        if model.grid:
            return states
        direct = {one.variable: name for name, one in self.measurements.items() if one.variable}
        values = self.columns(list(direct.values()), points)
        if not np.isfinite(values).all():
            every = self.columns(list(direct.values()))
            values = hold_last(every, np.isfinite(every))[points]
        rows = model.rows(direct)
        states[:, rows] = values.clip(*model.limits[:, rows]) if model.bounds else values
        return states

    def probes(self, most: int) -> tuple[Floats, Floats]:
        """Times spread over the record, with rough states, at which to examine the model."""
        most = min(most, max(_PROBED // self.model.size, 2))
        points = np.unique(np.linspace(0, len(self.time) - 1, most).astype(int))
        return self.time[points], self.states(points)

    def _find_correlated_errors(self) -> CorrelatedErrors | None:
        names, model = self.roles.effects, self.model
        if not (groups := error_groups(model, names)):
            return None
        for name in (names[j] for group in groups for j in group):
            if self.sides([name]).any():
                raise InputError(f"The error of {name} is correlated, so it cannot be censored.")
        present, times = np.isfinite(self.readings(names)), self.reading_layout.rows
        return CorrelatedErrors(model, names, present, times, self.readings(model.axes))

    def _measurements(self) -> dict[str, Measurement]:
        """Return what each observed column measures."""
        declared = self.model.measurements
        return {name: declared.get(name) or exact_observation(name) for name in self.roles.observed}
