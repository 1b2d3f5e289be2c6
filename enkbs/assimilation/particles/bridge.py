"""Lead the particles to a variable's exact values, which none would meet by chance.

The variable's noise is added here, after each of several short steps. It is drawn towards the next
value, and weighted by the ratio of the two densities: a modified diffusion bridge.
"""

import numpy as np

from enkbs.assimilation.forecast.drift import cut_into_pieces
from enkbs.assimilation.particles.weights import log_normal
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats, Integers
from enkbs.errors import InputError
from enkbs.models.breakpoints import BreakpointSearch
from enkbs.models.fields import Field
from enkbs.models.rates import fastest_rates

_STEP = 0.2  # of the drift's fastest time scale
_FOR_VARYING = 4  # steps in an interval, at least, if the noise changes
_MOST_STEPS = 500  # in the usual interval


def exact_columns(problem: Problem) -> list[str]:
    """Refuses those that no bridge can reach."""
    model = problem.model
    columns = []
    for name, one in problem.measurements.items():
        if variable := problem.exact_variable(name):
            columns.append(name)
            if model.noise_columns > 1 or not model.noisy[model.rows([variable])[0]]:
                raise InputError(
                    f"Particles need {variable}, which is observed exactly, to have a noise of its "
                    f"own that no other variable shares. Or give {name} an error."
                )
        elif one.is_gaussian and problem.constant_error(name) == 0:
            raise InputError(f"Particles need an error for {name}, since none would meet it.")
    return columns


def finer_times(problem: Problem, fineness: int) -> Floats:
    """Return the record's times and breakpoints, with `fineness` times the steps that a bridge
    needs."""
    model = problem.model
    search = BreakpointSearch(model, problem.input_series, problem.time)
    time = cut_into_pieces(problem.time, *search.find(model.parameters)).edges
    intervals = np.diff(time)
    if model.step:
        counts = np.rint(intervals / model.step.dt)
    else:
        least = 1 if model.constant_noise is not None else _FOR_VARYING
        counts = fineness * np.ceil(intervals * _rate(problem) / _STEP).clip(least)
    if np.median(counts) > _MOST_STEPS * fineness:
        raise InputError(
            "The model moves too fast between the exact values for particles to reach them. Give "
            "those columns an error under `measurements`."
        )
    ends = np.append(0, counts.cumsum())
    return np.interp(np.arange(ends[-1] + 1), ends, time)


def _rate(problem: Problem) -> float:
    return float(fastest_rates(problem.model, *problem.probes(17)).max())


class Bridge:
    """It serves one exact column of a problem that is posed on the finer times."""

    def __init__(self, problem: Problem, column: str, generator: np.random.Generator) -> None:
        self.model = problem.model
        self.time = problem.time
        self.generator = generator
        self.row = int(self.model.rows([problem.exact_variable(column) or ""])[0])
        self.wrap = problem.measurements[column].wrap
        self.values = problem.columns([column])[:, 0]
        self.known: Integers = np.flatnonzero(np.isfinite(self.values))
        # From further off, the drift now says too little of where the variable will be.
        self.horizon = 0.0 if self.model.step else 1 / (_rate(problem) + 1e-300)

    def intensity(self, state: Floats, k: int, towards: int) -> Floats:
        """Return the noise's intensity at time k, on the side of the neighbouring time
        `towards`."""
        root = self.model.constant_noise
        if root is None:
            assert isinstance(self.model.noise, Field)
            inside = 0.0 if self.model.step else 1e-6 * (self.time[towards] - self.time[k])
            root = self.model.noise.at(self.time[k] + inside, state, self.model.values)
        return np.nan_to_num(root[self.row] ** 2) + 1e-300

    def add_noise(self, state: Floats, k: int, before: Floats) -> Floats | float:
        """Add the noise of the step to time k, whose intensity was `before`. Return the log
        weights."""
        x = state[self.row]
        intensity = variance = self.intensity(state, k, k - 1)
        rate: Floats | float = 0.0
        if not self.model.step:
            step = self.time[k] - self.time[k - 1]
            rate, slope = self._drift(state, k, np.sqrt(step * intensity.mean()))
            variance = step * (before + intensity) / 2 * np.exp(np.clip(slope * step, -1, 1))
        later = self.known[self.known.searchsorted(k) :][:1]
        remaining = self.time[later[0]] - self.time[k] if later.size else np.inf
        normals = self.generator.standard_normal(len(x))
        if remaining > self.horizon:
            x += np.sqrt(variance) * normals
            return 0.0
        gap = self.values[later[0]] - x - rate * remaining
        if self.wrap:
            gap -= self.wrap * np.rint(gap / self.wrap)
        if remaining == 0:
            x[:] = x + gap if self.wrap else self.values[k]
            return log_normal(gap, variance)
        share = variance / (variance + intensity * remaining)
        noise = share * gap + np.sqrt(variance * (1 - share)) * normals
        x += noise
        return 0.5 * (normals**2 - noise**2 / variance + np.log1p(-share))

    def _drift(self, state: Floats, k: int, size: float) -> tuple[Floats, Floats]:
        """Return the variable's drift, and the derivative of that drift in the variable itself."""
        both = np.hstack([state, state])
        both[self.row, state.shape[1] :] += 1e-3 * size
        rate, moved = np.split(
            self.model.drift.at(self.time[k], both, self.model.values)[self.row], 2
        )
        return rate, np.nan_to_num((moved - rate) / (1e-3 * size))
