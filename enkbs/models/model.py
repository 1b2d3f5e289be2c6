"""The model: ds = drift(s, t) dt + noise(s, t) dW over named variables.

This is the paper's equation 1 before the state s is split into hidden x and observed y, which
each run does for itself.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from enkbs.arrays import Floats, Integers
from enkbs.errors import InputError, listing, suggestion
from enkbs.models.codegen import compile_field
from enkbs.models.expressions import NAME, RESERVED, Expression, parse
from enkbs.models.fields import Call, Field

Initial = Mapping[str, float | str | Mapping[str, float | str]]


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

    @classmethod
    def from_equations(
        cls,
        equations: Mapping[str, str | float],
        noise: Mapping[str, str | float] | ArrayLike,
        parameters: Mapping[str, float | str] | None = None,
        initial: Initial | None = None,
        time_unit: str | None = None,
    ) -> Self:
        """A model from text. `noise` is an amplitude by variable, or a matrix root."""
        variables, given = tuple(equations), _parameters(parameters, tuple(equations))
        known = dict.fromkeys([*variables, *given])
        parsed = {v: parse(text, known, f"The equation of {v}") for v, text in equations.items()}
        drift = compile_field(tuple(parsed.values()), variables, tuple(given))
        root = _noise(noise, variables, given)
        start = np.zeros(len(variables)), np.ones(len(variables))
        model = cls(variables, drift, root, given, *start, time_unit=time_unit, equations=parsed)
        return model.with_initial(initial or {})

    @classmethod
    def from_function(
        cls,
        variables: Sequence[str],
        drift: Callable[..., Any],
        noise: Mapping[str, str | float] | ArrayLike | Callable[..., Any],
        parameters: Mapping[str, float | str] | None = None,
        initial: Initial | None = None,
        time_unit: str | None = None,
        jit: bool = True,
    ) -> Self:
        """A model from `drift(state, t, **parameters)`, which maps (variable, member) to the same.

        The drift is compiled if Numba can, which freezes the globals it reads; `jit=False` never
        compiles. A `noise` function gets one state, and returns amplitudes or a matrix root.
        """
        from enkbs.models.functions import drift_field, noise_field

        variables = tuple(variables)
        given = _parameters(parameters, variables)
        mean, std = _initial(initial or {}, variables, *np.outer([0, 1.0], np.ones(len(variables))))
        context = tuple(given), np.array(list(given.values())), mean
        root = noise_field(noise, *context) if callable(noise) else _noise(noise, variables, given)
        rates = drift_field(drift, *context, jit)
        return cls(variables, rates, root, given, mean, std, time_unit=time_unit)

    def with_parameters(self, **values: float) -> Self:
        """The model with some parameters changed. Nothing is compiled again."""
        _require_known(values, self.parameters, "parameter")
        return replace(self, parameters=_parameters({**self.parameters, **values}, self.variables))

    def with_initial(self, initial: Initial) -> Self:
        """The model with other initial values: each a number, or a `mean` and a `std`."""
        mean, std = _initial(initial, self.variables, self.initial_mean, self.initial_std)
        return replace(self, initial_mean=mean, initial_std=std)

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

    def noise_along(self, time: Floats, path: Floats) -> Floats:
        """The noise root at every time, or once if it is constant."""
        if self.constant_noise is not None:
            return self.constant_noise[None]
        assert isinstance(self.noise, Field)
        return self.noise.along(time, path, self.values).reshape(*path.shape, -1)

    def __repr__(self) -> str:
        return f"<Model of {listing(self.variables)}>"

    def __str__(self) -> str:
        if self.equations is None:
            return repr(self)
        return "\n".join(f"d{name}/dt = {right.text}" for name, right in self.equations.items())


def _number(value: Any, what: str) -> float:
    try:
        if not isinstance(value, bool) and math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{what} must be a finite number, not {str(value)[:40]!r}.")


def _require_known(names: Mapping[str, Any], known: Mapping[str, Any], kind: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"There is no {kind} {name!r}. {suggestion(str(name), known)}")


def _parameters(given: Mapping[str, Any] | None, variables: tuple[str, ...]) -> dict[str, float]:
    """Check all the model's names, and return the parameters as floats."""
    if not variables:
        raise InputError("A model needs at least one variable.")
    seen: set[str] = set()
    for name in (*variables, *(given or {})):
        if not isinstance(name, str) or not re.fullmatch(NAME, name):
            raise InputError(f"{name!r} is not a name: use letters, digits and _, a letter first.")
        if name in RESERVED or (name == "time" and name in variables):
            raise InputError(f"The name {name!r} is reserved; choose another.")
        if name in seen:
            raise InputError(f"{name!r} is used twice among the variables and parameters.")
        seen.add(name)
    return {name: _number(value, f"The parameter {name}") for name, value in (given or {}).items()}


def _noise(noise: Any, variables: tuple[str, ...], given: Mapping[str, float]) -> Field | Floats:
    size = len(variables)
    if isinstance(noise, Mapping):
        _require_known(noise, dict.fromkeys(variables), "variable to give noise to, called")
        if missing := [name for name in variables if name not in noise]:
            raise InputError(f"noise has no amplitude for {listing(missing)}; write 0 for none.")
        known = dict.fromkeys([*variables, *given])
        parsed = tuple(parse(noise[name], known, f"The noise of {name}") for name in variables)
        return compile_field(parsed, variables, tuple(given))
    try:
        root = np.array(noise, float)
    except (TypeError, ValueError):
        root = np.array(np.nan)
    if root.shape not in ((), (size,), (size, size)) or not np.isfinite(root).all():
        raise InputError(f"noise must be finite, and of shape ({size},) or ({size}, {size}).")
    return root if root.ndim else np.full(size, root)


def _initial(
    initial: Initial, variables: tuple[str, ...], mean: Floats, std: Floats
) -> tuple[Floats, Floats]:
    index = {name: i for i, name in enumerate(variables)}
    _require_known(initial, index, "variable to give an initial value to, called")
    mean, std = mean.copy(), std.copy()
    for name, start in initial.items():
        parts = start if isinstance(start, Mapping) else {"mean": start, "std": 0.0}
        _require_known(parts, {"mean": mean, "std": std}, f"part of {name}'s initial value called")
        i = index[name]
        mean[i] = _number(parts.get("mean", mean[i]), f"The initial mean of {name}")
        std[i] = _number(parts.get("std", std[i]), f"The initial std of {name}")
        if std[i] < 0:
            raise InputError(f"The initial std of {name} must not be negative.")
    return mean, std
