"""The model that has every term of the library, with its coefficients as unknown parameters."""

import math
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.discovery.constraints import Constraints
from enkbs.discovery.differences import Differences, differences, increments
from enkbs.discovery.estimation import solutions
from enkbs.discovery.library import Library
from enkbs.errors import InputError, listing
from enkbs.fitting.space import Space, space_of
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import parse
from enkbs.models.fields import Field
from enkbs.models.model import Model
from enkbs.models.noise import written_noise

# With less than this share of a variable's increments, errors of integration would pass for terms.
_MIN_NOISE = 1e-5


class Candidates:
    """The parameters are the coefficients, equation by equation, and then the other unknowns.

    Those include the process noise of each variable that is `freed`, or observed without error.
    """

    def __init__(
        self,
        problems: Sequence[Problem],
        library: Library,
        constraints: Constraints,
        freed: Collection[str] = (),
    ) -> None:
        max(problems, key=lambda one: len(one.time)).require_two_times("Discovery")
        self.library = library
        self.constraints = constraints
        self.shape = constraints.shape
        self.count = self.shape[0] * self.shape[1]
        guess = library.model
        self.noise, spreads, self.held = _noise_to_estimate(problems, freed)
        coefficients = [library.symbol(i, j) for i, j in np.ndindex(self.shape)]
        unknown = {name: {"guess": 0.0} for name in coefficients} | spreads
        self.model = library.build_with(library.full_equations(), self.noise, unknown)
        others = [name for name in self.model.unknowns if name not in unknown]
        self.names = [*coefficients, *spreads, *others]
        self._free = space_of(self.model, self.names)
        self.problems = [problem.with_model(self.model) for problem in problems]
        is_plain = not (guess.step_function or guess.delays or library.delays)
        self.differences = differences(self.problems) if is_plain else None
        self.first_coefficients = self._least_squares(*self._rates_of(guess))

    def with_guesses(self, values: Mapping[str, float]) -> "Candidates":
        """Return a copy with other guesses for parameters of the user's own model."""
        other = copy(self)
        other.model = self.model.with_parameters(**values)
        other.library = copy(self.library)
        other.library.model = self.library.model.with_parameters(**values)
        return other

    def space(self, dropped: Sequence[int] = ()) -> Space:
        """Return the directions that the constraints allow once these terms are dropped."""
        from scipy.linalg import block_diag

        _, free = self._solutions(dropped)
        directions = block_diag(free, np.eye(len(self.names) - self.count))
        return self._free._replace(directions=directions)

    def onto(self, values: Floats, dropped: Sequence[int]) -> Floats:
        """Project the values onto the constraints, with the dropped terms at 0."""
        particular, free = self._solutions(dropped)
        leaders = Space([], values, values, free).leaders
        return np.append(particular + free @ values[leaders], values[self.count :])

    def values(self, coefficients: Floats) -> Floats:
        others = [self.model.parameters[name] for name in self.names[self.count :]]
        return np.append(coefficients, others)

    def coefficients(self, values: Floats) -> Floats:
        return values[: self.count].reshape(self.shape)

    def at(self, values: Floats) -> Model:
        return self.model.with_parameters(**dict(zip(self.names, values.tolist(), strict=True)))

    def identified(self, values: Floats) -> Model:
        """Return the model with its coefficients and estimated noise written as numbers."""
        fitted = self.at(values)
        noise = self.noise
        if isinstance(noise, dict):
            own = {
                name: fitted.parameters[name] for name in self.names if name.startswith("_noise_")
            }
            noise = {variable: own.get(text, text) for variable, text in noise.items()}
        equations = self.library.equations(self.coefficients(values), digits=17)
        built = self.library.build_with(equations, noise, {})
        return built.with_parameters(**{name: fitted.parameters[name] for name in built.unknowns})

    def regression(self, found: Differences) -> tuple[Floats, Floats]:
        """Regress the records' differences on the terms; return the values and the noise left."""
        time, states, rates, steps = found
        guess = self.library.model
        known = guess.right_sides.along(time, states, guess.values) if self.library.adding else 0.0
        values = self.values(self._least_squares(time, states, rates - known))
        left = rates - self.model.right_sides.along(time, states, self.at(values).values)
        return values, np.sqrt(np.ma.masked_invalid(left**2 * steps).mean(axis=0).filled(np.inf))

    def regressions(self) -> list[Floats]:
        """Return starting values from the regression, if the records allow one.

        The process noise of each exactly observed variable goes in steps from its guess to the
        regression's residual. That residual is too small, since terms at the middle of an interval
        also fit the noise within it. A last start takes the terms at the start of each interval,
        and so has no such bias.
        """
        if self.differences is None:
            return []
        values, noises = self.regression(self.differences)
        ratios = self._noise_ratios(values, noises)
        powers = (0, 1 / 3, 2 / 3, 1) if ratios.min() < 0.1 else (0,)
        starts = [values * ratios.clip(max=1) ** power for power in powers]
        if not (self.problems[0].estimated() or self.model.step):
            values, noises = self.regression(self.differences.at_starts())
            starts.append(values * self._noise_ratios(values, noises))
        return starts

    def _noise_ratios(self, values: Floats, noises: Floats) -> Floats:
        """Return the factor on each parameter that gives exactly observed variables this noise."""
        first = self.problems[0]
        exact = {first.exact_variable(name) for name in first.roles.observed}
        ratios = np.ones(len(values))
        for name, noise in zip(self.model.variables, noises, strict=True):
            if name in exact and noise_name(name) in self.names:
                i = self.names.index(noise_name(name))
                ratios[i] = max(noise, 10 * self.model.unknowns[self.names[i]].low) / values[i]
        return ratios

    def _rates_of(self, guess: Model) -> tuple[Floats, Floats, Floats]:
        """Evaluate the guess's drift at states that are scattered about the record's."""
        time, states = self.problems[0].probes(200)
        picks = np.arange(math.ceil(max(4 * self.shape[1], 200) / guess.points)) % len(time)
        time = time[picks]
        states = states[picks]
        spread = states.std(axis=0) + np.append(guess.initial_std, np.zeros(len(guess.inputs)))
        spread = np.where(spread > 0, spread, 0.1 * np.abs(states).max(axis=0) + 1e-3)
        states += 0.5 * spread * np.random.default_rng(0).standard_normal(states.shape)
        rates = np.zeros((len(time), guess.size))  # further terms start from 0
        own, random = states, np.random.default_rng(1)
        if delays := self.library.delays:  # each is its source at some other state
            given = {
                "t": time,
                **guess.parameters,
                **dict(zip(guess.row_names, own.T, strict=True)),
            }
            sources = (random.permutation(value_of(one.source, given)) for one in delays)
            states = np.column_stack([own, *sources])
        if not self.library.adding:
            guess = self.problems[0].with_model(guess).model
            if guess.equations and delays:
                field, own = self.library.compiled(guess.equations.values()), states
            else:
                field = guess.right_sides
            rates = field.along(time, own, guess.values)
        return time, states, rates

    def _least_squares(self, time: Floats, states: Floats, rates: Floats) -> Floats:
        """Fit the coefficients to these rates by least squares, within the constraints."""
        from scipy.linalg import block_diag

        library = self.library
        terms = library.field.along(
            time, states, self.problems[0].with_model(library.model).model.values
        )
        points = library.model.points
        terms, rates = (  # on a grid, each point is a sample
            one.reshape(len(time), -1, points).swapaxes(1, 2).reshape(len(time) * points, -1)
            for one in (terms, rates)
        )
        if (undefined := ~np.isfinite(terms).any(axis=0)).any():
            raise InputError(
                f"The term {listing(np.array(library.names)[undefined])} is never finite."
            )
        usable = np.isfinite(terms).all(axis=1) & np.isfinite(rates).all(axis=1)
        orthogonal, triangle = np.linalg.qr(terms[usable])
        weights = [1 / (np.sqrt(np.mean(rate**2)) or 1.0) for rate in rates[usable].T]
        design = block_diag(*(weight * triangle for weight in weights))
        target = ((orthogonal.T @ rates[usable]) * weights).T.ravel()
        particular, free = self._solutions(())
        scale = np.linalg.norm(design @ free, axis=0) + 1e-300
        solution = np.linalg.lstsq(design @ free / scale, target - design @ particular, 1e-10)[0]
        solution[np.abs(solution) < 1e-9 * np.abs(solution).max(initial=0)] = 0.0
        return (particular + free @ (solution / scale)).reshape(self.shape)

    def _solutions(self, dropped: Sequence[int]) -> tuple[Floats, Floats]:
        matrix = np.vstack([np.eye(self.count)[list(dropped)], self.constraints.matrix])
        return solutions(matrix, np.append(np.zeros(len(dropped)), self.constraints.target))


def noise_name(variable: str) -> str:
    return f"_noise_{variable}"


def _noise_to_estimate(
    problems: Sequence[Problem], freed: Collection[str]
) -> tuple[Any, dict[str, dict[str, float]], list[str]]:
    """Put an unknown in place of the constant noise of each freed or exactly observed variable.

    Return the new noise, those unknowns, and the variables whose noise is still a number other than
    0.
    """
    first = problems[0]
    model = first.model
    if isinstance(model.noise, Field) and not model.noise.texts:
        return model.noise, {}, []
    noise = written_noise(model.noise, model.variables)
    if not isinstance(noise, dict):
        return noise, {}, []
    observed = () if model.grid else first.roles.observed
    exact = {first.exact_variable(column): column for column in observed}
    unknowns, held = {}, []
    for name in model.variables:
        written = parse(noise[name], model.names.scope, "The noise")
        if not written.names <= model.parameters.keys() - model.unknowns.keys():
            continue
        amplitude = abs(float(value_of(written, model.parameters)))
        if name in exact:
            walk = _random_walk_noise(problems, exact[name])
            guess = max(min(amplitude, walk) or 0.3 * walk, 0.03 * walk)
            unknowns[noise_name(name)] = {"guess": guess, "min": _MIN_NOISE * walk}
        elif name in freed:
            unknowns[noise_name(name)] = {"guess": amplitude, "min": _MIN_NOISE * amplitude}
        elif amplitude:
            held.append(name)
        if noise_name(name) in unknowns:
            noise[name] = noise_name(name)
    return noise, unknowns, held


def _random_walk_noise(problems: Sequence[Problem], column: str) -> float:
    """Return the amplitude of the process noise that would explain a column without any drift."""
    changes, steps = increments(problems, column)
    if not changes.any():
        raise InputError(f"{column} never changes, so its equation cannot be found.")
    step = problems[0].model.step  # its noise is that of one step
    return float(np.sqrt(np.mean(changes**2 / steps) * (step.dt if step else 1.0)))
