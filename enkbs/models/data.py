"""What a model holds, and what follows from that: its names, its rows and what it reads.

On a grid each variable is a field, with a row of the state for each point.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.models.context import Context
from enkbs.models.delays import Delay, delays_in
from enkbs.models.events import Events, names_read_by
from enkbs.models.expressions import Expression
from enkbs.models.fields import Call, Field
from enkbs.models.functions import expressions_field
from enkbs.models.grids.compiled import field_of
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.maps import Map, spatial_values
from enkbs.models.grids.stencils import Stencils
from enkbs.models.grids.structure import (
    UNIFORM,
    Structure,
    Structures,
    evaluated,
)
from enkbs.models.initial import Key
from enkbs.models.inputs import EVENT
from enkbs.models.joint import Joint
from enkbs.models.measurements import Measurement
from enkbs.models.names import (
    Names,
    truth_name,
)
from enkbs.models.parameters import Range
from enkbs.models.priors import Prior
from enkbs.models.runs import PerRun, name_in_run
from enkbs.models.steps import Step, StepFunction


@dataclass(frozen=True, eq=False, repr=False)
class ModelData:
    variables: tuple[str, ...]
    drift: Field
    noise: Field | Floats  # amplitudes, or a matrix square root of the covariance
    parameters: Mapping[str, float]
    initial_mean: Floats
    initial_std: Floats
    coordinates: Floats | None = None  # (variable, axis)
    period: Floats | None = None  # by axis; 0 where an axis does not wrap
    time_unit: str | None = None
    equations: Mapping[str, Expression] | None = None
    discovery: Mapping[str, Any] = field(default_factory=dict)  # defaults for `discover`
    measurements: Mapping[str, Measurement] = field(default_factory=dict)  # by column
    inputs: Mapping[str, str] = field(default_factory=dict)  # the kind of each column
    bounds: Mapping[str, Range] = field(default_factory=dict)
    unknowns: Mapping[str, Range] = field(default_factory=dict)  # the parameters to be fitted
    covariance: Floats | None = None  # of those, once they have been
    initial_formulas: Mapping[Key, Expression] = field(default_factory=dict)
    initial_joint: Joint | None = None
    definitions: Mapping[str, Expression] = field(default_factory=dict)
    start: float | datetime | None = None  # when `initial` holds; by default at the first row
    step: Step | None = None  # in place of the drift; the noise is then that of one step
    grid: Grid | None = None
    noise_structure: Structures = field(default_factory=dict)
    initial_structure: Structures = field(default_factory=dict)
    initial_files: Mapping[Key, str] = field(default_factory=dict)  # that fields were read from
    maps: Mapping[str, Map] = field(default_factory=dict)  # parameters and spreads, by name
    input_fields: Mapping[str, Map] = field(default_factory=dict)  # of the record in use
    added: Mapping[str, Expression] = field(default_factory=dict)  # to a drift or step in Python
    source: str = ""  # `file.py:name`, if it was loaded from there
    new_terms: Mapping[str, str] = field(default_factory=dict)  # that it has gained since then
    # The library adds some variables. Each is localized as the variables that it is made from are.
    made_from: Mapping[str, Collection[str]] = field(default_factory=dict)
    priors: Mapping[str, Prior] = field(default_factory=dict)  # of some of the unknowns
    events: Events = field(default_factory=dict)  # their columns are among the inputs
    per_run: PerRun = field(default_factory=dict)
    run_covariances: Mapping[str, Floats] = field(default_factory=dict)  # of the unknowns, by run
    memory_order: int = 8  # how many variables hold the past for each delay in continuous time
    memories: tuple[tuple[str, str], ...] = ()  # the first and the last variable of each of those
    memory_starts: Mapping[str, Expression] = field(default_factory=dict)  # added to `initial`
    further: Mapping[str, Expression] = field(default_factory=dict)  # beside a Python function

    @property
    def context(self) -> Context:
        parameters, inputs = dict(self.parameters), tuple(self.inputs)
        delayed = {name: one for name, one in self.definitions.items() if one.has_delay}
        maps = dict(self.maps)
        return Context(
            self.initial_mean, parameters, inputs, self.grid, maps, self.variables, delayed
        )

    def compiled(self, expressions: Sequence[Expression]) -> Field:
        """Return the field with a row for each expression or, on a grid, for each of its points."""
        if self.grid and expressions:
            return field_of(expressions, self.names)
        return expressions_field(expressions, self.row_names, tuple(self.parameters))

    @property
    def right_sides(self) -> Field:
        """This is the drift, or the next state if the model is a map."""
        return self.step.field(0) if self.step and self.equations else self.drift

    @property
    def step_function(self) -> StepFunction | None:
        return self.step if isinstance(self.step, StepFunction) else None

    @property
    def expressions(self) -> list[Expression]:
        """These are all the expressions that are evaluated as the model runs."""
        measurements = self.measurements.values()
        return [
            *(self.added if self.equations is None else self.equations).values(),
            *(self.noise.expressions if isinstance(self.noise, Field) else ()),
            *(part for one in measurements for part in (one.value, one.error, one.shape)),
            *(one for changes in self.events.values() for one in changes.values()),
        ]

    @cached_property
    def delays(self) -> list[Delay]:
        read = (self.step or self.drift).names if self.equations is None else ()
        taken = (one for name, one in self.definitions.items() if name in read)
        return delays_in([*self.expressions, *taken])

    @property
    def all_values(self) -> dict[str, float]:
        """These are the parameters and their values by run, as `with_parameters` takes them."""
        by_run = self.per_run.items()
        own = {name_in_run(name, run): x for name, each in by_run for run, x in each.items()}
        shared = (
            name for name in self.parameters if name in self.unknowns or name not in self.per_run
        )
        return {name: self.parameters[name] for name in shared} | own

    @property
    def unknown_values(self) -> dict[str, float]:
        """These are the guesses of the shared unknowns, and then those of each run's own."""
        shared = {name: self.parameters[name] for name in self.unknowns if name not in self.per_run}
        return shared | {
            name_in_run(name, run): value
            for name in self.unknowns
            for run, value in self.per_run.get(name, {}).items()
        }

    @property
    def names(self) -> Names:
        inputs, parameters, maps = tuple(self.inputs), tuple(self.parameters), tuple(self.maps)
        stencils = Stencils(self.grid, (*self.fields, *maps, *inputs)) if self.grid else None
        events = tuple(name for name, kind in self.inputs.items() if kind == EVENT)
        return Names(self.variables, inputs, parameters, self.definitions, stencils, maps, events)

    def spatial(
        self, leaves: Collection[str], more: Mapping[str, Any] | None = None
    ) -> dict[str, Floats]:
        """Return by point those leaves that are coordinates, maps, or `more` known values."""
        known = {name: one.values[0] for name, one in self.maps.items()} | dict(more or {})
        return spatial_values(leaves, self.grid, known) if self.grid else {}

    @property
    def axes(self) -> tuple[str, ...]:
        """These are the names of the grid's axes, if there is a grid."""
        return self.grid.names if self.grid else ()

    @property
    def _uniform(self) -> Structures:
        return {name: one for name, one in self.noise_structure.items() if UNIFORM in one.lengths}

    @property
    def scalars(self) -> tuple[str, ...]:
        """These variables of a model on a grid have one value, which is repeated at every point."""
        uniform = self._uniform
        return tuple(name for name in self.variables if name in uniform) if uniform else ()

    @property
    def is_scalar(self) -> Flags:
        return np.isin(self.variables, self.scalars)

    @property
    def fields(self) -> tuple[str, ...]:
        """These are the variables that are not scalars."""
        scalars = self.scalars
        return tuple(name for name in self.variables if name not in scalars)

    @property
    def points(self) -> int:
        """How many rows of the state each variable has."""
        return self.grid.points if self.grid else 1

    @property
    def size(self) -> int:
        """How many all of them have."""
        return len(self.variables) * self.points

    def by_variable(self, rows: np.ndarray) -> np.ndarray:
        """View an array whose last dimension is the rows as (..., variable, point)."""
        return rows.reshape(*rows.shape[:-1], -1, self.points)

    def unpacked(self, rows: np.ndarray) -> np.ndarray:
        """Return such an array as (..., variable, *axes), with NaN on land."""
        return self.grid.unpacked(self.by_variable(rows)) if self.grid else rows

    def row_name(self, row: int | np.integer) -> str:
        """For a message."""
        name = self.variables[row // self.points]
        return f"{name} at {self.grid.place(row % self.points)}" if self.grid else name

    def lengths_of(self, structures: Structures) -> Floats:
        """Return the lengths of the noise or of the start, as (variable, coordinate)."""
        own = {name: structures.get(name, Structure()).lengths for name in self.variables}
        return np.array([evaluated(x, v, len(self.axes), self.parameters) for v, x in own.items()])

    @property
    def driven_by(self) -> frozenset[str]:
        """What is read between two rows: parameters, inputs and t among them."""
        noise = self.noise.names if isinstance(self.noise, Field) else frozenset()
        totals = (one.value.names for one in self.measurements.values() if one.total)
        return (self.step or self.drift).names.union(noise, *totals)

    @property
    def names_read(self) -> frozenset[str]:
        """The same, with what the measurements and the events read."""
        events = map(names_read_by, self.events.values())
        return self.driven_by.union(*(one.names for one in self.measurements.values()), *events)

    @property
    def lengths(self) -> list[Expression]:
        """These are all the lengths of the noise and of the start."""
        structures = *self.noise_structure.values(), *self.initial_structure.values()
        return [length for one in structures for length in one.lengths]

    @property
    def length_names(self) -> set[str]:
        """The parameters that the lengths of the noise and of the start use."""
        return {name for one in self.lengths for name in one.names}

    @property
    def initial_inputs(self) -> set[str]:
        """The inputs that `initial` uses."""
        return {n for one in self.initial_formulas.values() for n in one.names if n in self.inputs}

    @property
    def is_text(self) -> bool:
        """Whether a model file can hold it, which has no Python function."""
        noise = not isinstance(self.noise, Field) or bool(self.noise.texts)
        measured = all(one.value.is_text for one in self.measurements.values())
        return self.equations is not None and noise and measured

    @property
    def row_names(self) -> tuple[str, ...]:
        """The rows of the state that a field reads."""
        return (*self.variables, *self.inputs)

    @property
    def observable(self) -> list[str]:
        """The columns of a record that can be observed."""
        return list(dict.fromkeys([*self.variables, *self.measurements]))

    @property
    def columns(self) -> list[str]:
        """Every column of a record that means something to the model."""
        truths = [truth_name(name) for name in self.variables if name in self.measurements]
        return list(dict.fromkeys([*self.observable, *self.inputs, *truths, *self.axes]))

    @cached_property
    def limits(self) -> Floats:
        """The bounds as (2, row), infinite where there are none."""
        ends = np.array([self.bounds.get(v, Range()) for v in self.variables]).T
        return np.ascontiguousarray(ends.repeat(self.points, axis=1))

    def rows(self, names: Iterable[str]) -> Integers:
        """Where these variables stand in the state."""
        index = {name: i for i, name in enumerate(self.variables)}
        firsts = self.points * np.array([index[name] for name in names], np.uint32)
        return np.add.outer(firsts, np.arange(self.points, dtype=np.uint32)).ravel()

    @cached_property
    def values(self) -> Floats:
        """The parameters as kernels take them, with any maps behind them."""
        return self.context.packed_values(self.input_fields)

    @property
    def drift_call(self) -> Call:
        return Call(self.drift.address, self.values)

    @cached_property
    def constant_noise(self) -> Floats | None:
        """The noise root as (row, source), with one column if diagonal. None if it varies."""
        root = self.noise
        if isinstance(root, Field):
            if not root.constant:
                return None
            root = root.at(0.0, self.initial_mean[:, None], self.values)
        return np.ascontiguousarray(root.reshape(self.size, -1))

    @property
    def noise_columns(self) -> int:
        """Of the noise root: 1 if it is diagonal."""
        entries = self.noise.rows if isinstance(self.noise, Field) else self.noise.size
        return entries // self.size

    @cached_property
    def noisy(self) -> Flags:
        """By variable, whether it may have noise."""
        if self.constant_noise is not None:
            return np.asarray(self.constant_noise.reshape(len(self.variables), -1).any(axis=1))
        assert isinstance(self.noise, Field)
        texts = np.reshape(self.noise.texts or [""] * self.noise.rows, (len(self.variables), -1))
        return np.asarray(~np.isin(texts, ("0", "0.0")).all(axis=1))

    @property
    def noise_sizes(self) -> Floats:
        """By variable, the RMS amplitude of its noise; NaN if that varies."""
        if self.constant_noise is None:
            return np.full(len(self.variables), np.nan)
        by_variable = self.constant_noise.reshape(len(self.variables), -1)
        return np.asarray(np.linalg.norm(by_variable, axis=1) / self.points**0.5)

    @property
    def is_silent(self) -> bool:
        """Whether no variable has noise."""
        return not self.noisy.any()

    def noise_along(self, time: Floats, path: Floats) -> Floats:
        """The noise root at every time, or once if it is constant."""
        if self.constant_noise is not None:
            return self.constant_noise[None]
        assert isinstance(self.noise, Field)
        return self.noise.along(time, path, self.values).reshape(len(time), self.size, -1)
