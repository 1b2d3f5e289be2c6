"""The model: ds = drift(s, t) dt + noise(s, t) dW over named variables.

This is the paper's equation 1 before the state s is split into hidden x and observed y, which
each run does for itself.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.errors import InputError, listing
from enkbs.models.codegen import compile_field
from enkbs.models.expressions import Expression, parse
from enkbs.models.fields import Call, Field
from enkbs.models.initial import Initial, Key, read_initial, resolve
from enkbs.models.inputs import read_inputs
from enkbs.models.measurements import Measurement, read_measurements
from enkbs.models.names import require_distinct, require_known, truth_name
from enkbs.models.noise import read_noise
from enkbs.models.parameters import Range, read_covariance, read_parameters, read_range

Entries: TypeAlias = Mapping[str, Mapping[str, float | str]]
Parameters: TypeAlias = Mapping[str, float | str | Mapping[str, float | str]]


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A stochastic differential equation. Build one with `from_equations` or `from_function`."""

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
    inputs: Mapping[str, str] = field(default_factory=dict)  # by column, `hold` or `linear`
    bounds: Mapping[str, Range] = field(default_factory=dict)
    unknowns: Mapping[str, Range] = field(default_factory=dict)  # the parameters to be fitted
    covariance: Floats | None = None  # of those, once they have been
    initial_formulas: Mapping[Key, Expression] = field(default_factory=dict)

    @classmethod
    def from_equations(
        cls,
        equations: Mapping[str, str | float],
        noise: Mapping[str, str | float] | ArrayLike,
        parameters: Parameters | None = None,
        initial: Initial | None = None,
        time_unit: str | None = None,
        *,
        measurements: Entries | None = None,
        inputs: Mapping[str, str] | None = None,
        bounds: Entries | None = None,
    ) -> Self:
        """A model from text. `noise` is an amplitude by variable, or a matrix root."""
        variables = tuple(equations)
        kinds = read_inputs(inputs)
        given, unknowns = _parameters(parameters, variables, kinds)
        known = dict.fromkeys([*variables, *kinds, *given])
        parsed = {v: parse(text, known, f"The equation of {v}") for v, text in equations.items()}
        model = cls(
            variables=variables,
            drift=compile_field(tuple(parsed.values()), (*variables, *kinds), tuple(given)),
            noise=read_noise(noise, variables, kinds, given),
            parameters=given,
            initial_mean=np.zeros(len(variables)),
            initial_std=np.ones(len(variables)),
            time_unit=time_unit,
            equations=parsed,
            inputs=kinds,
            unknowns=unknowns,
        )
        model = model.with_initial(initial or {})
        return model.with_measurements(measurements or {}).with_bounds(bounds or {})

    @classmethod
    def from_function(
        cls,
        variables: Sequence[str],
        drift: Callable[..., Any],
        noise: Mapping[str, str | float] | ArrayLike | Callable[..., Any],
        parameters: Parameters | None = None,
        initial: Initial | None = None,
        time_unit: str | None = None,
        jit: bool = True,
        *,
        measurements: Entries | None = None,
        inputs: Mapping[str, str] | None = None,
        bounds: Entries | None = None,
    ) -> Self:
        """A model from `drift(state, t, **parameters)`, which maps (variable, member) to the same.

        The drift is compiled if Numba can, which freezes the globals it reads; `jit=False` never
        compiles. A `noise` function gets one state, and returns amplitudes or a matrix root.
        Both get inputs as they get parameters: by name, as numbers.
        """
        from enkbs.models.functions import Context, drift_field, noise_field

        variables = tuple(variables)
        kinds = read_inputs(inputs)
        given, unknowns = _parameters(parameters, variables, kinds)
        size = len(variables)
        unfinished = cls(
            variables=variables,
            drift=Field(0, size, None),
            noise=np.zeros(size),
            parameters=given,
            initial_mean=np.zeros(size),
            initial_std=np.ones(size),
            time_unit=time_unit,
            inputs=kinds,
            unknowns=unknowns,
        ).with_initial(initial or {})
        context = Context(unfinished.initial_mean, given, tuple(kinds))
        root = (
            noise_field(noise, context)
            if callable(noise)
            else read_noise(noise, variables, kinds, given)
        )
        model = replace(unfinished, drift=drift_field(drift, context, jit), noise=root)
        return model.with_measurements(measurements or {}).with_bounds(bounds or {})

    def with_parameters(self, **values: float | str | Mapping[str, float | str]) -> Self:
        """The model with some parameters changed. Nothing is compiled again.

        A number changes a value or a guess; `{"guess": 1, "min": 0}` makes a parameter unknown.
        """
        require_known(values, self.parameters, "parameter")
        changed, unknowns = read_parameters(values)
        model = replace(
            self,
            parameters={**self.parameters, **changed},
            unknowns={**self.unknowns, **unknowns},
            covariance=None if changed else self.covariance,
        )
        return model._started(self.initial_formulas)

    def with_covariance(self, rows: Mapping[str, Sequence[float]]) -> Self:
        """The model with the covariance of its unknown parameters, as a row for each."""
        return replace(self, covariance=read_covariance(rows, self.unknowns))

    def with_measurements(self, measurements: Entries) -> Self:
        """The model with these measurements: by column, a `value`, `error`, `scale` and `wrap`."""
        variables = dict.fromkeys(self.variables)
        read = read_measurements(measurements, variables, self.inputs, self.parameters)
        return replace(self, measurements=read)

    def with_bounds(self, bounds: Entries) -> Self:
        """The model with these bounds: by variable, a `min`, a `max` or both."""
        require_known(bounds, dict.fromkeys(self.variables), "variable to bound, called")
        return replace(self, bounds={name: read_range(name, ends) for name, ends in bounds.items()})

    def with_initial(self, initial: Initial) -> Self:
        """The model with other initial values: each a number, or a `mean` and a `std`."""
        return self._started(read_initial(initial, dict.fromkeys(self.variables), self.parameters))

    def _started(self, entries: Mapping[Key, float | Expression]) -> Self:
        if not entries:
            return self
        parts = {"mean": self.initial_mean.copy(), "std": self.initial_std.copy()}
        rows = self.rows(name for name, _ in entries)
        for row, (key, entry) in zip(rows, entries.items(), strict=True):
            parts[key[1]][row] = resolve(key, entry, self.parameters)
        everything = {**self.initial_formulas, **entries}
        formulas = {key: one for key, one in everything.items() if isinstance(one, Expression)}
        return replace(
            self, initial_mean=parts["mean"], initial_std=parts["std"], initial_formulas=formulas
        )

    def with_coordinates(self, coordinates: ArrayLike, period: ArrayLike = 0) -> Self:
        """The model with a position for each variable, which localization needs."""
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

    def with_discovery(self, defaults: Mapping[str, Any]) -> Self:
        """The model with a `library`, `threshold` and `constraints` for `discover`."""
        return replace(self, discovery=dict(defaults))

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
        return list(dict.fromkeys([*self.observable, *self.inputs, *truths]))

    @cached_property
    def limits(self) -> Floats:
        """The bounds as (2, variable), infinite where there are none."""
        return np.array([self.bounds.get(v, Range()) for v in self.variables]).T.copy()

    def rows(self, names: Iterable[str]) -> Integers:
        """Where these variables stand in the state."""
        index = {name: i for i, name in enumerate(self.variables)}
        return np.array([index[name] for name in names], np.uint32)

    @cached_property
    def values(self) -> Floats:
        """The parameters as kernels take them."""
        return np.array(list(self.parameters.values()), float)

    @property
    def drift_call(self) -> Call:
        return Call(self.drift.address, self.values)

    @cached_property
    def constant_noise(self) -> Floats | None:
        """The noise root as (variable, 1) or (variable, variable), or None if it varies."""
        root = self.noise
        if isinstance(root, Field):
            if not root.constant:
                return None
            root = root.at(0.0, self.initial_mean[:, None], self.values)
        return np.ascontiguousarray(root.reshape(len(self.variables), -1))

    @property
    def noise_columns(self) -> int:
        """Of the noise root: 1 if it is diagonal."""
        entries = self.noise.rows if isinstance(self.noise, Field) else self.noise.size
        return entries // len(self.variables)

    @cached_property
    def noisy(self) -> Flags:
        """By variable, whether it may have noise."""
        if self.constant_noise is not None:
            return np.asarray(self.constant_noise.any(axis=1))
        assert isinstance(self.noise, Field)
        texts = np.reshape(self.noise.texts or [""] * self.noise.rows, (len(self.variables), -1))
        return np.asarray(~np.isin(texts, ("0", "0.0")).all(axis=1))

    @property
    def is_silent(self) -> bool:
        """Whether no variable has noise."""
        return not self.noisy.any()

    def noise_along(self, time: Floats, path: Floats) -> Floats:
        """The noise root at every time, or once if it is constant."""
        if self.constant_noise is not None:
            return self.constant_noise[None]
        assert isinstance(self.noise, Field)
        return self.noise.along(time, path, self.values).reshape(len(time), len(self.variables), -1)

    def __repr__(self) -> str:
        return f"<Model of {listing(self.variables)}>"

    def __str__(self) -> str:
        if self.equations is None:
            return repr(self)
        return "\n".join(f"d{name}/dt = {right.text}" for name, right in self.equations.items())


def _parameters(
    given: Mapping[str, Any] | None, variables: tuple[str, ...], inputs: Iterable[str]
) -> tuple[dict[str, float], dict[str, Range]]:
    """Check all the model's names, and read the parameters."""
    require_distinct(variables, inputs, given or {})
    return read_parameters(given or {})
