"""The model that has every term of the library, with its coefficients as unknown parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.discovery.constraints import Constraints
from enkbs.discovery.estimation import solutions
from enkbs.discovery.library import Library
from enkbs.errors import InputError, listing
from enkbs.fitting.space import Space, space_of
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import parse
from enkbs.models.fields import Field
from enkbs.models.model import Model
from enkbs.models.noise import written_noise

# Of what a variable moves from row to row. Below it, errors of integration would pass for terms.
_LEAST_NOISE = 1e-5


class Candidates:
    """Its parameters are the coefficients, equation by equation, and then the other unknowns."""

    def __init__(
        self, problems: Sequence[Problem], library: Library, constraints: Constraints
    ) -> None:
        self.library = library
        self.constraints = constraints
        self.shape = constraints.shape
        self.count = self.shape[0] * self.shape[1]
        guess = library.model
        self.noise, spreads = _noise_to_estimate(problems)
        coefficients = [library.symbol(i, j) for i, j in np.ndindex(self.shape)]
        unknown = {name: {"guess": 0.0} for name in coefficients} | spreads
        self.model = library.build_with(library.equations(np.ones(self.shape)), self.noise, unknown)
        others = [name for name in self.model.unknowns if name not in unknown]
        self.names = [*coefficients, *spreads, *others]
        self._free = space_of(self.model, self.names)
        self.problems = [problem.with_model(self.model) for problem in problems]
        self.first_coefficients = self._nearest(*self._rates_of(guess))

    def space(self, dropped: Sequence[int] = ()) -> Space:
        """What the constraints allow, without the terms that are dropped."""
        from scipy.linalg import block_diag

        _, free = self._solutions(dropped)
        directions = block_diag(free, np.eye(len(self.names) - self.count))
        return self._free._replace(directions=directions)

    def onto(self, values: Floats, dropped: Sequence[int]) -> Floats:
        """Values that nearly obey the constraints, made to obey them exactly."""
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
        """The model with these values, its coefficients and estimated noise written as numbers."""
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

    def regression(self) -> Floats | None:
        """Coefficients from differences of the records, if these measure every variable."""
        model = self.model
        times = []
        states = []
        rates = []
        for problem in self.problems:
            direct = {
                one.variable: name for name, one in problem.measurements.items() if not one.wrap
            }
            if not direct.keys() >= set(model.variables):
                return None
            path = problem.columns([direct[name] for name in model.variables])
            seen = np.isfinite(path)
            for column, known in zip(path.T, seen.T, strict=True):
                column[:] = np.interp(problem.time, problem.time[known], column[known])
            near = np.flatnonzero(seen[:-1].any(axis=1) & seen[1:].any(axis=1))
            times.append((problem.time[near] + problem.time[near + 1]) / 2)
            states.append(np.hstack([(path[near] + path[near + 1]) / 2, problem.inputs[near]]))
            rates.append(np.diff(path, axis=0)[near] / np.diff(problem.time)[near, None])
        time = np.concatenate(times)
        return self._nearest(time, np.vstack(states), np.vstack(rates)) if time.size else None

    def _rates_of(self, guess: Model) -> tuple[Floats, Floats, Floats]:
        """The guess's own drift, at states scattered about the record's."""
        time, states = self.problems[0].probes(200)
        picks = np.arange(max(4 * self.shape[1], 200)) % len(time)
        time = time[picks]
        states = states[picks]
        spread = states.std(axis=0) + np.append(guess.initial_std, np.zeros(len(guess.inputs)))
        spread = np.where(spread > 0, spread, 0.1 * np.abs(states).max(axis=0) + 1e-3)
        states += 0.5 * spread * np.random.default_rng(0).standard_normal(states.shape)
        return time, states, guess.drift.along(time, states, guess.values)

    def _nearest(self, time: Floats, states: Floats, rates: Floats) -> Floats:
        """The coefficients, within the constraints, that come nearest to these rates."""
        from scipy.linalg import block_diag

        library = self.library
        terms = library.field.along(time, states, library.model.values)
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


def _noise_to_estimate(problems: Sequence[Problem]) -> tuple[Any, dict[str, dict[str, float]]]:
    """The noise, with an unknown in place of each exactly observed variable's constant one."""
    first = problems[0]
    model = first.model
    if isinstance(model.noise, Field) and not model.noise.texts:
        return model.noise, {}
    noise = written_noise(model.noise, model.variables)
    if not isinstance(noise, dict):
        return noise, {}
    unknowns = {}
    for column in first.roles.observed:
        name = first.exact_variable(column)
        written = parse(noise.get(name, "t"), model.names.scope, "The noise")
        if name and written.names <= model.parameters.keys() - model.unknowns.keys():
            amplitude = float(value_of(written, model.parameters))
            rough = _roughness(problems, column)
            guess = min(abs(amplitude), rough) or 0.3 * rough
            unknowns[f"_noise_{name}"] = {
                "guess": max(guess, 0.03 * rough),
                "min": _LEAST_NOISE * rough,
            }
            noise[name] = f"_noise_{name}"
    return noise, unknowns


def _roughness(problems: Sequence[Problem], column: str) -> float:
    """The noise amplitude that would explain a column with no drift at all."""
    squares = []
    for problem in problems:
        values = problem.columns([column])[:, 0]
        known = np.isfinite(values)
        squares.append(np.diff(values[known]) ** 2 / np.diff(problem.time[known]))
    every = np.concatenate(squares)
    if not every.any():
        raise InputError(f"{column} never changes, so its equation cannot be found.")
    return float(np.sqrt(every.mean()))
