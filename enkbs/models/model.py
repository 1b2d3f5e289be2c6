"""The model: ds = drift(s, t) dt + noise(s, t) dW over named variables.

This is the paper's equation 1 before the state s is split into hidden x and observed y, which
each run does for itself. This module builds models and changed copies of them. `data.py` says what
a model holds.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from enkbs.base.display import as_html
from enkbs.base.public import public
from enkbs.errors import InputError, listing
from enkbs.models.added_terms import summed, with_context
from enkbs.models.data import ModelData
from enkbs.models.definitions import read_definitions
from enkbs.models.delays import require_valid_delay
from enkbs.models.description import as_text, described
from enkbs.models.events import event_columns, read_events
from enkbs.models.expressions import Expression, parse, plus
from enkbs.models.fields import Field
from enkbs.models.functions import drift_field, noise_field
from enkbs.models.grids.compiled import field_of
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.maps import Map
from enkbs.models.grids.reading import read_grid
from enkbs.models.grids.scalars import (
    require_uniform,
    require_uniform_terms,
    scalar_structures,
    with_scalars,
)
from enkbs.models.grids.structure import (
    Structures,
    split_structures,
    warn_of_degrees,
    with_spread,
)
from enkbs.models.initial import Entry, Initial, Key, read_initial, resolve
from enkbs.models.inputs import EVENT, InputSeries, read_inputs
from enkbs.models.joint import Joint, joint_on_grid, read_joint
from enkbs.models.measurements import read_measurements, trial_columns
from enkbs.models.names import (
    is_name,
    left_side,
    require_distinct,
    require_known,
)
from enkbs.models.noise import read_noise
from enkbs.models.parameters import read_covariance, read_parameters, read_range
from enkbs.models.priors import read_priors
from enkbs.models.runs import changed_by_run, require_run, split_by_run
from enkbs.models.start import read_start
from enkbs.models.steps import Step, no_drift, read_step, step_length

Entries: TypeAlias = Mapping[str, Mapping[str, Any]]
Parameters: TypeAlias = Mapping[str, float | str | Mapping[str, Any] | ArrayLike]
Texts: TypeAlias = Mapping[str, str | float]
Noise: TypeAlias = Mapping[str, Any] | ArrayLike | Callable[..., Any] | None
Start: TypeAlias = float | str | date | None


@dataclass(frozen=True, eq=False, repr=False)
class Model(ModelData):
    """A system with noise. Build one with `from_equations`, `from_map`, `from_function` or
    `from_step`."""

    @classmethod
    @public
    def from_equations(
        cls,
        equations: Texts,
        noise: Noise = None,
        parameters: Parameters | None = None,
        initial: Initial | None = None,
        time_unit: str | None = None,
        *,
        measurements: Entries | None = None,
        inputs: Mapping[str, str] | None = None,
        bounds: Entries | None = None,
        definitions: Texts | None = None,
        start: Start = None,
        grid: Mapping[str, Any] | Grid | None = None,
        scalars: Sequence[str] | None = None,
        events: Entries | None = None,
    ) -> Self:
        """A model from text. `noise` is an amplitude by variable, or a matrix root, or 0."""
        model = cls._declared(
            equations,
            parameters,
            initial,
            time_unit,
            inputs,
            measurements,
            definitions,
            start,
            grid,
            scalars,
            events,
        )
        return model._with_texts(equations)._completed(noise, measurements, bounds)

    @classmethod
    @public
    def from_map(
        cls,
        next: Texts,
        step: float = 1.0,
        noise: Noise = None,
        parameters: Parameters | None = None,
        initial: Initial | None = None,
        time_unit: str | None = None,
        *,
        measurements: Entries | None = None,
        inputs: Mapping[str, str] | None = None,
        bounds: Entries | None = None,
        definitions: Texts | None = None,
        start: Start = None,
        grid: Mapping[str, Any] | Grid | None = None,
        scalars: Sequence[str] | None = None,
        events: Entries | None = None,
    ) -> Self:
        """A model in discrete time, from the text of each variable's value a time `step` later.

        `noise` is the standard deviation, or a matrix root, that is added after each step. The lag
        of a `delay` counts steps.
        """
        model = cls._declared(
            next,
            parameters,
            initial,
            time_unit,
            inputs,
            measurements,
            definitions,
            start,
            grid,
            scalars,
            events,
        )
        model = replace(model, step=Step(step_length(step, "step"), None))
        return model._with_texts(next)._completed(noise, measurements, bounds)

    @classmethod
    @public
    def from_function(
        cls,
        variables: Sequence[str],
        drift: Callable[..., Any],
        noise: Noise = None,
        parameters: Parameters | None = None,
        initial: Initial | None = None,
        time_unit: str | None = None,
        jit: bool = True,
        *,
        measurements: Entries | None = None,
        inputs: Mapping[str, str] | None = None,
        bounds: Entries | None = None,
        definitions: Texts | None = None,
        start: Start = None,
        grid: Mapping[str, Any] | Grid | None = None,
        scalars: Sequence[str] | None = None,
        events: Entries | None = None,
    ) -> Self:
        """A model from `drift(state, t, **parameters)`, which maps (variable, member) to the same.

        The drift is compiled if Numba can, which freezes the globals it reads; `jit=False` never
        compiles. A `noise` function gets one state, and returns amplitudes or a matrix root.
        Both get inputs as they get parameters: by name, as numbers. With a `grid`, its axes stand
        after the variables, as in (variable, x, y, member). Each variable that is named in
        `scalars` has the same value at every point. The drift may also take, by name, any of the
        `definitions` that has a `delay` in it.
        """
        model = cls._declared(
            variables,
            parameters,
            initial,
            time_unit,
            inputs,
            measurements,
            definitions,
            start,
            grid,
            scalars,
            events,
        )
        model = replace(model, drift=drift_field(drift, model.context, jit))
        return model._completed(noise, measurements, bounds)

    @classmethod
    @public
    def from_step(
        cls,
        variables: Sequence[str],
        step: Callable[..., Any],
        dt: float,
        noise: Noise = 0,
        parameters: Parameters | None = None,
        initial: Initial | None = None,
        time_unit: str | None = None,
        jit: bool = True,
        *,
        executor: Executor | None = None,
        measurements: Entries | None = None,
        inputs: Mapping[str, str] | None = None,
        bounds: Entries | None = None,
        definitions: Texts | None = None,
        start: Start = None,
        grid: Mapping[str, Any] | Grid | None = None,
        scalars: Sequence[str] | None = None,
        events: Entries | None = None,
    ) -> Self:
        """A model from `step(state, t, **parameters)`, which gives (variable, member) `dt` later.

        `noise` is the standard deviation, or a matrix root, that is added after each step. A step
        with an argument `rng` gets a NumPy generator that follows the run's seed. With an
        `executor`, each member is a task of its own. The rest is as for `from_function`.
        """
        model = cls._declared(
            variables,
            parameters,
            initial,
            time_unit,
            inputs,
            measurements,
            definitions,
            start,
            grid,
            scalars,
            events,
        )
        model = replace(
            model,
            drift=no_drift(model.size),
            step=read_step(step, dt, executor, model.context, jit),
        )
        return model._completed(noise, measurements, bounds)

    @classmethod
    def _declared(
        cls,
        variables: Iterable[str],
        parameters: Parameters | None,
        initial: Initial | None,
        time_unit: str | None,
        inputs: Mapping[str, str] | None,
        measurements: Entries | None,
        definitions: Texts | None,
        start: Start,
        axes: Mapping[str, Any] | Grid | None,
        scalars: Sequence[str] | None,
        events: Entries | None,
    ) -> Self:
        """A model with its names and its start, which does not move yet."""
        variables = tuple(variables)
        kinds = read_inputs(inputs)
        grid = None if axes is None else read_grid(axes, len(variables))
        named = [*(parameters or ()), *(grid.names if grid else ())]
        kinds |= dict.fromkeys(event_columns(events, kinds), EVENT)
        declared = {*variables, *kinds, *named, *(definitions or ())}
        kinds |= dict.fromkeys(trial_columns(measurements, declared), "hold")
        require_distinct(variables, kinds, named)
        given, unknowns, maps = read_parameters(parameters or {}, grid)
        size = len(variables) * (grid.points if grid else 1)
        uniform = scalar_structures(scalars, variables, grid)
        model = cls(
            variables=variables,
            drift=Field(0, size, None),
            noise=np.zeros(size),
            parameters=given,
            initial_mean=np.zeros(size),
            initial_std=np.ones(size),
            time_unit=time_unit,
            inputs=kinds,
            unknowns=unknowns,
            priors=read_priors(parameters or {}),
            per_run=changed_by_run({}, parameters or {}, unknowns),
            start=read_start(start, time_unit),
            grid=grid,
            noise_structure=uniform,
            initial_structure=uniform,
            maps=maps,
        )
        model = replace(model, definitions=read_definitions(definitions, model.names))
        model = replace(model, events=read_events(events, model.names))
        return model if initial is None else model.with_initial(initial)

    def _with_texts(self, equations: Texts) -> Self:
        scope = self.names.scope
        return self.with_equations(
            {v: parse(text, scope, f"The equation of {v}") for v, text in equations.items()}
        )

    def with_equations(self, equations: Mapping[str, Expression]) -> Self:
        """Return the model with these rates of change or, if it takes steps, these next values."""
        compiled = self.compiled(list(equations.values()))
        if self.step:
            step = Step(self.step.dt, compiled)
            return replace(self, equations=equations, step=step, drift=no_drift(self.size))
        return replace(self, equations=equations, drift=compiled)

    def with_valid_delays(self) -> Self:
        """Return the model itself, or raise an error if it cannot have one of its delays."""
        for delay in self.delays:
            require_valid_delay(delay, self.names, self.parameters, self.unknowns, bool(self.step))
            if self.step and (varying := delay.lag.names & self.per_run.keys()):
                raise InputError(f"The lag {listing(varying)} counts steps, so runs must share it.")
        return self

    def _completed(
        self, noise: Noise, measurements: Entries | None, bounds: Entries | None
    ) -> Self:
        if noise is None:
            raise InputError(
                "The model needs `noise`: an amplitude for each variable, which says how far the "
                "system strays from its equations. Write `noise: 0` if they hold exactly."
            )
        root = noise_field(noise, self.context) if callable(noise) else None
        structures: Structures = {}
        maps: Mapping[str, Map] = {}
        if isinstance(noise, Mapping):
            noise, structures, maps = split_structures(
                noise, self.names, self.grid, self.fields, "noise"
            )
        structures = with_scalars(structures, self._uniform, "noise")
        model = replace(self, noise_structure=structures, maps={**self.maps, **maps})
        model = replace(model, noise=root or read_noise(noise, model.names))
        warn_of_degrees(self.grid, self.variables, model.lengths_of(structures))
        model._require_uniform_scalars()
        return model.with_measurements(measurements or {}).with_bounds(bounds or {})

    def _require_uniform_scalars(self) -> None:
        amplitudes = self.noise.expressions if isinstance(self.noise, Field) else ()
        noises = dict(zip(self.variables, amplitudes, strict=False))
        varying = {*self.fields, *self.axes, *self.maps, *self.input_fields}
        require_uniform_terms(self.equations or {}, self.scalars, varying, "equation")
        require_uniform_terms(noises, self.scalars, varying, "noise")
        for changes in self.events.values():
            require_uniform_terms(changes, self.scalars, varying, "event")

    @public
    def with_parameters(self, **values: float | str | Mapping[str, Any] | ArrayLike) -> Self:
        """The model with some parameters changed. Nothing is compiled again.

        A number changes a value or a guess; `{"guess": 1, "min": 0}` makes a parameter unknown.
        A parameter that is a map takes another map. Of a parameter `per_run`, a name such as
        `c0[batch 2]` changes the value in one run, and `c0` changes it in all.
        """
        values, by_run = split_by_run(values, self.per_run)
        require_known(values, [*self.parameters, *filter(is_name, self.maps)], "parameter")
        changed, unknowns, maps = read_parameters(values, self.grid)
        if wrong := [name for name in values if (name in maps) != (name in self.maps)]:
            raise InputError(
                f"{listing(wrong)} cannot change between a number and a map. Build the model anew."
            )
        model = replace(
            self,
            parameters={**self.parameters, **changed},
            maps={**self.maps, **maps},
            unknowns={**self.unknowns, **unknowns},
            priors={k: one for k, one in self.priors.items() if k not in unknowns}
            | read_priors(values),
            per_run=changed_by_run(self.per_run, values, {*self.unknowns, *unknowns}, by_run),
            covariance=None if changed else self.covariance,
            run_covariances={} if changed or by_run else self.run_covariances,
        )
        return model._started(self.initial_formulas)

    @public
    def for_run(self, run: str | int) -> Self:
        """The model of one run, in which each parameter `per_run` has that run's value."""
        if not self.per_run:
            return self
        names = {name for by_run in self.per_run.values() for name in by_run}
        name = str(run) or (names.pop() if len(names) == 1 else "")
        require_run(self.per_run, name)
        covariance = self.run_covariances.get(name, self.covariance)
        return replace(self.in_run(name), per_run={}, run_covariances={}, covariance=covariance)

    def with_runs(self, runs: Sequence[str]) -> Self:
        """Return the model with a guess of each unknown `per_run` for just these runs."""
        for run in runs:
            require_run({k: one for k, one in self.per_run.items() if k not in self.unknowns}, run)
        guesses = {
            name: {run: by_run.get(run, self.parameters[name]) for run in runs}
            for name, by_run in self.per_run.items()
            if name in self.unknowns
        }
        return replace(self, per_run={**self.per_run, **guesses})

    def with_mean_of_runs(self) -> Self:
        """Return the model whose value outside any run is the mean of those in the runs."""
        means = {k: float(np.mean([*one.values()])) for k, one in self.per_run.items() if one}
        return replace(self, parameters={**self.parameters, **means})._started(
            self.initial_formulas
        )

    def in_run(self, run: str) -> Self:
        """Return the model with the values of this run, but keep those of the other runs."""
        own = {name: by_run[run] for name, by_run in self.per_run.items() if run in by_run}
        if not own:
            return self
        return replace(self, parameters={**self.parameters, **own})._started(self.initial_formulas)

    @public
    def with_terms(self, terms: Texts, noise: Noise = None) -> Self:
        """The model with these terms added to its drift, by variable, and perhaps another noise.

        A map gains the terms in each step, and a step function gains dt times the terms. The
        `noise` gives only amplitudes; any correlation in space stays as it is.
        """
        require_known(terms, self.variables, "variable to add terms to, called")
        names, context = self.names, self.context
        old = self.added if self.equations is None else self.equations
        texts = {
            v: plus(old[v].text if v in old else "0", str(terms.get(v, 0))) for v in self.variables
        }
        parsed = {v: parse(text, names.scope, f"The equation of {v}") for v, text in texts.items()}
        gained = {v: plus(self.new_terms.get(v, "0"), str(text)) for v, text in terms.items()}
        model = replace(self, new_terms={**self.new_terms, **gained})
        if noise is not None:
            model = replace(model, noise=read_noise(noise, names))
        elif isinstance(self.noise, Field) and not self.noise.texts:
            model = replace(model, noise=with_context(self.noise, context))
        if self.equations is not None:
            return model.with_equations(parsed).with_valid_delays()
        compiled = field_of(list(parsed.values()), names)
        if step := self.step_function:
            own = None if context.slots else step.compiled
            step = replace(step, context=context, compiled=own, added=compiled)
            return replace(model, step=step, added=parsed).with_valid_delays()
        function = with_context(self.drift.parts[0] if self.added else self.drift, context)
        drift = summed(function, compiled, len(self.inputs))
        return replace(model, drift=drift, added=parsed).with_valid_delays()

    @public
    def with_covariance(self, rows: Mapping[str, Any]) -> Self:
        """The model with the covariance of its unknown parameters, as a row for each.

        If some of them are `per_run`, give such rows for each run, by the run's name.
        """
        if self.per_run.keys().isdisjoint(self.unknowns):
            return replace(self, covariance=read_covariance(rows, self.unknowns))
        found = {run: read_covariance(own, self.unknowns) for run, own in rows.items()}
        return replace(self, run_covariances=found)

    @public
    def with_measurements(self, measurements: Entries) -> Self:
        """The model with these measurements: by column, the keys that a model file has."""
        read = read_measurements(measurements, self.names, self.grid)
        return replace(self, measurements=read).with_valid_delays()

    @public
    def with_bounds(self, bounds: Entries) -> Self:
        """The model with these bounds: by variable, a `min`, a `max` or both."""
        require_known(bounds, dict.fromkeys(self.variables), "variable to bound, called")
        return replace(self, bounds={name: read_range(name, ends) for name, ends in bounds.items()})

    @public
    def with_initial(self, initial: Initial) -> Self:
        """The model with another start.

        Give it by variable, as a number or a `mean` and a `std`. Or give all of it: as an ensemble
        of shape (variable, member), or as a pair of a mean and a covariance. On a grid, a `mean`
        or a `std` may be an array, there may be a `length` and a `shape` or else `samples`, and an
        ensemble has the axes too.
        """
        if joint := self._joint(initial):
            std = np.linalg.norm(joint.root, axis=1)
            for name in self.scalars:
                rows = self.rows([name])
                require_uniform(name, np.column_stack([joint.mean[rows], joint.root[rows]]))
            model = replace(self, initial_mean=joint.mean, initial_std=std, initial_joint=joint)
            return replace(model, initial_formulas={}, initial_structure={}, initial_files={})
        assert isinstance(initial, Mapping)
        rest, structures, maps = split_structures(
            initial, self.names, self.grid, self.fields, "start"
        )
        if rest and self.initial_joint and rest.keys() != set(self.variables):
            raise InputError("This model's start is correlated, so give all of it or none.")
        warn_of_degrees(self.grid, self.variables, self.lengths_of(structures))
        entries = read_initial(rest, self.names, self.grid)
        for name, (_, _, samples) in structures.items():
            if samples:
                entries.setdefault((name, "mean"), Map(samples.fields.mean(axis=1)[None]))
        structures = {**self.initial_structure, **with_scalars(structures, self._uniform, "start")}
        for name in (v for v, one in structures.items() if one.samples and (v, "std") in entries):
            factor = parse(
                rest[name]["std"] if isinstance(rest[name], dict) else 0,
                self.names.scope,
                f"The initial std of {name}",
            )
            entries[name, "std"] = with_spread(factor, name, "start")
        files = {key: one.file if isinstance(one, Map) else "" for key, one in entries.items()}
        model = replace(
            self,
            initial_joint=None if initial else self.initial_joint,
            initial_structure=structures,
            initial_files={**self.initial_files, **files},
            maps={**self.maps, **maps},
        )
        return model._started(entries)

    def _joint(self, initial: Initial) -> Joint | None:
        if self.grid is None:
            return read_joint(initial, self.variables)
        if isinstance(initial, Mapping) and initial.keys() != {"ensemble"}:
            return None
        ensemble = initial["ensemble"] if isinstance(initial, Mapping) else initial
        return joint_on_grid(ensemble, self.variables, self.grid)

    def driven(self, inputs: InputSeries) -> Self:
        """Return the model with these inputs' fields, and an `initial` for their first values."""
        model = self
        if self.input_fields or inputs.fields:
            model = replace(self, input_fields=inputs.fields)
            model._require_uniform_scalars()
        if not self.initial_inputs:
            return model
        start = np.array([inputs.start])
        values = dict(zip(self.inputs, inputs.at(start)[0], strict=True))
        values |= {name: one.at(start)[0] for name, one in inputs.fields.items()}
        return model._started(self.initial_formulas, values)

    def _started(
        self, entries: Mapping[Key, Entry], inputs: Mapping[str, Any] | None = None
    ) -> Self:
        """A formula in the inputs waits until they are given."""
        if not entries:
            return self
        parts = {"mean": self.initial_mean.copy(), "std": self.initial_std.copy()}
        leaves = set().union(*(e.leaves for e in entries.values() if isinstance(e, Expression)))
        given = {**self.parameters, **(inputs or {}), **self.spatial(leaves, inputs)}
        index = {name: i for i, name in enumerate(self.variables)}
        scalars = self.scalars
        for (name, part), entry in entries.items():
            if not isinstance(entry, Expression) or entry.leaves <= given.keys():
                value = resolve((name, part), entry, given)
                self.by_variable(parts[part])[index[name]] = value
                if name in scalars:
                    require_uniform(name, np.ravel(value))
        everything = {**self.initial_formulas, **entries}
        formulas = {key: one for key, one in everything.items() if isinstance(one, Expression)}
        return replace(
            self, initial_mean=parts["mean"], initial_std=parts["std"], initial_formulas=formulas
        )

    def with_coordinates(self, coordinates: ArrayLike, period: ArrayLike = 0) -> Self:
        """The model with a position for each variable, which localization needs."""
        if self.grid:
            raise InputError("A model on a grid has its coordinates already; leave them out.")
        try:
            points = np.array(coordinates, float).reshape(len(self.variables), -1)
            periods = np.broadcast_to(np.array(period, float), points.shape[1]).copy()
        except (ValueError, TypeError):
            raise InputError(
                "coordinates need the same number of axes for every variable, and period one "
                "number for each axis."
            ) from None
        if not (np.isfinite(points).all() and np.isfinite(periods).all() and periods.min() >= 0):
            raise InputError("coordinates must be finite, and period finite and not negative.")
        return replace(self, coordinates=points, period=periods)

    @public
    def with_discovery(self, defaults: Mapping[str, Any]) -> Self:
        """The model with a `library`, `threshold` and `constraints` for `discover`."""
        return replace(self, discovery=dict(defaults))

    def __repr__(self) -> str:
        return as_text(described(self))

    def _repr_html_(self) -> str:
        return as_html(*described(self))

    def __str__(self) -> str:
        if self.equations is None:
            return repr(self)
        lines = self.equations.items()
        return "\n".join(f"{left_side(v, bool(self.step))} = {right.text}" for v, right in lines)
