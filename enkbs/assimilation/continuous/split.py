"""A problem in the form of the paper's equation 1: hidden x, and y observed exactly at every step.

dx = f(x, y, t) dt + Σ(y, t)^½ dB
dy = h(x, y, t) dt + Γ(y, t)^½ dW
"""

from functools import cached_property

import numpy as np

from enkbs.assimilation.continuous.grid import lay_grid
from enkbs.assimilation.continuous.system import System
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Layout
from enkbs.base.arrays import Flags, Floats, Integers, count_finite
from enkbs.base.options import option
from enkbs.errors import InputError, listing


class Split:
    """The problem on its grid of steps, with the noise cut into Σ and Γ."""

    def __init__(self, problem: Problem, substeps: int | None = None) -> None:
        self.ignored = _ignored_features(problem)
        self.problem = problem = _exactly_observed(problem)
        self.model = problem.model
        self.observed_names = problem.roles.observed
        self.hidden_names = problem.roles.hidden
        if not self.hidden_names:
            example = option("observe", [self.observed_names[0]])
            raise InputError(
                "Every variable of the model is observed, so there is nothing to estimate. Name "
                f"the observed ones, for example with {example}; the rest are then scored."
            )
        self.observed = self.model.rows(self.observed_names)
        self.hidden = self.model.rows(self.hidden_names)
        self.effects = np.isin(self.observed_names, problem.roles.effects)
        values = problem.columns(self.observed_names)
        if (empty := count_finite(values) < 2).any():
            names = listing(np.array(self.observed_names)[empty])
            raise InputError(f"{names} has fewer than two values, so it cannot be observed.")
        grid = lay_grid(problem.time, values, substeps or 1)
        self.time, self.values, self.present, self.rows = grid
        self._check_noise()
        self._matrices = None if self.model.constant_noise is None else self._noise(0, 0)

    @property
    def steps(self) -> int:
        return len(self.time) - 1

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.problem, self.hidden_names, self.time, self.rows)

    def path(self, rows: slice | Integers, hidden: Floats | None = None) -> Floats:
        """Return full states at some steps. Hidden variables default to their initial mean."""
        values = self.values[rows]
        path = np.empty((len(values), len(self.model.variables)))
        path[:, self.observed] = values
        path[:, self.hidden] = self.model.initial_mean[self.hidden] if hidden is None else hidden
        return path

    def usable(self, start: int, stop: int) -> Flags | None:
        """Say, by (step, observed), which increments are assimilated. Return None if all are."""
        if self.present is None:
            return None if self.effects.all() else self.effects[None]
        return self.present[start:stop] & self.present[start + 1 : stop + 1] & self.effects

    def values_used(self) -> Integers:
        """Count, by column, the values that are at an end of a known increment."""
        if self.present is None:
            return np.full(len(self.observed), len(self.rows))
        known = np.pad(self.present[:-1] & self.present[1:], ((1, 1), (0, 0)))
        return (known[self.rows] | known[self.rows + 1]).sum(axis=0)

    def system(self, start: int, stop: int) -> System:
        """Return the record and the noise from point `start` to point `stop`."""
        root, covariance, observed_root, precision = self._matrices or self._noise(start, stop)
        if (usable := self.usable(start, stop)) is not None:
            precision = _precision(observed_root[: len(usable)], usable)
        points = slice(start, stop + 1)
        time = self.time[points]
        values = self.values[points]
        matrices = root, covariance, observed_root, precision
        return System(self.hidden, self.observed, time, values, *matrices)

    def probes(self, most: int) -> Integers:
        """Return points that are spread over the record, at which to examine the model."""
        return np.unique(np.linspace(0, self.steps, most).astype(int))

    def _check_noise(self) -> None:
        if self.model.constant_noise is not None:
            return
        rows = self.probes(32)
        time = self.time[rows]
        path = self.path(rows)
        usual = self.model.noise_along(time, path)
        shifts = np.random.default_rng(0).choice([-1e3, -1.7, 0.3, 1.3, 1e3], len(rows))
        for i, name in zip(self.hidden, self.hidden_names, strict=True):
            moved = path.copy()
            moved[:, i] += shifts
            if not np.array_equal(self.model.noise_along(time, moved), usual, equal_nan=True):
                raise InputError(
                    f"The noise depends on the hidden variable {name}. The paper's methods "
                    "need noise that depends on observed variables and t alone; the default "
                    "method and scheme do not."
                )

    def _noise(self, start: int, stop: int) -> tuple[Floats, Floats, Floats, Floats]:
        points = slice(start, stop + 1)
        time = self.time[points]
        root = self.model.noise_along(time, self.path(points))
        if (bad := np.argwhere(~np.isfinite(root))).size:
            name = self.model.variables[bad[0, 1]]
            raise InputError(f"The noise of {name} is not finite at t = {time[bad[0, 0]]:g}.")
        hidden = root[:, self.hidden]
        observed = root[:, self.observed]
        if root.shape[2] > 1:
            if hidden[..., self.observed].any() or observed[..., self.hidden].any():
                raise InputError(
                    "The noise matrix couples hidden and observed variables. The paper's methods "
                    "need them independent; the default method and scheme do not."
                )
            hidden = hidden[..., self.hidden]
            observed = observed[..., self.observed]
        singular = np.count_nonzero(observed, axis=2) == 0
        if observed.shape[2] > 1 and not singular.any():
            scaled = observed / np.linalg.norm(observed, axis=2, keepdims=True)
            singular |= (np.linalg.matrix_rank(scaled) < len(self.observed))[:, None]
        if singular.any():
            k = singular.any(axis=1).argmax()
            raise InputError(
                f"The noise of the observed {listing(np.array(self.observed_names)[singular[k]])} "
                f"is zero or singular at t = {time[k]:g}. The paper's gain divides by it; "
                "the default method and scheme do not."
            )
        hidden = np.ascontiguousarray(hidden)
        observed = np.ascontiguousarray(observed)
        everything = np.ones((1, len(self.observed)), bool)
        return hidden, _covariance(hidden), observed, _precision(observed, everything)


def _ignored_features(problem: Problem) -> list[str]:
    """List what the model says that the paper's equations have no place for."""
    model = problem.model
    if model.step or model.events or model.delays:
        raise InputError("The paper's methods cannot take a map, an event or a delay.")
    if model.inputs:
        raise InputError(
            f"The paper's methods cannot take the input {listing(model.inputs)}. Use the default "
            "method and scheme."
        )
    declared = [name for name in problem.roles.observed if name in model.measurements]
    columns = [
        f"the error of {name}" if _observes_directly(problem, name) else f"the column {name}"
        for name in declared
    ]
    return columns + [f"the bounds of {name}" for name in model.bounds]


def _observes_directly(problem: Problem, column: str) -> bool:
    measurement = problem.measurements[column]
    plain = not (measurement.wrap or measurement.family.counts)
    return measurement.variable == column and plain


def _exactly_observed(problem: Problem) -> Problem:
    """Keep only the columns that can be treated as observations without error."""
    model = problem.model
    if not model.measurements:
        return problem
    kept = [name for name in problem.roles.observed if _observes_directly(problem, name)]
    effects = [name for name in problem.roles.effects if name in kept]
    if not effects:
        raise InputError(
            f"The paper's methods need exact observations, which {listing(problem.roles.effects)} "
            "is not. Use the default method and scheme."
        )
    others = [name for name in model.measurements if name not in kept]
    record = problem.record.drop_sel(variable=others, errors="ignore")
    return Problem(model.with_measurements({}), record, kept, effects)


def _covariance(root: Floats) -> Floats:
    return root**2 if root.shape[2] == 1 else root @ root.transpose(0, 2, 1)


def _precision(root: Floats, usable: Flags) -> Floats:
    """Return Γ⁻¹ in the limit where the increments that are not usable have infinite variance."""
    if root.shape[2] == 1:
        return np.ascontiguousarray(usable[:, :, None] / root**2)
    both = usable[:, :, None] & usable[:, None, :]
    return both * np.linalg.inv(np.where(both, _covariance(root), np.eye(root.shape[1])))
