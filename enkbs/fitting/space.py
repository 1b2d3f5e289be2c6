"""The directions in which a search may move the parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.linearity import off_zero
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats
from enkbs.fitting.logarithms import tenfold_steps
from enkbs.models.evaluation import value_of
from enkbs.models.fields import Field
from enkbs.models.measuring import named_values
from enkbs.models.model import Model
from enkbs.models.priors import Prior

_TOWARDS_BOUND = 0.9  # the share of the distance to a bound that one step may cover
_AWAY = 10.0  # the longest step away from a bound, over the distance to it


class Space(NamedTuple):
    """Each direction is led by one parameter, and moves those that constraints tie to it."""

    names: list[str]
    low: Floats  # by parameter
    high: Floats
    directions: Floats  # (parameter, direction)
    longest: Floats | float = math.inf  # the longest step of each parameter
    priors: Mapping[int, Prior] = {}  # by the index of the parameter

    def deviations(self, values: Floats) -> Floats:
        """Return how far each parameter with a prior is from its mean, in standard deviations."""
        return np.array([prior.deviation(values[i]) for i, prior in self.priors.items()])

    @property
    def has_log_prior(self) -> Flags:
        return np.isin(range(len(self.names)), [i for i, one in self.priors.items() if one.log])

    @property
    def leaders(self) -> np.ndarray:
        """For each direction, this is a parameter that only it moves, and by 1."""
        alone = np.count_nonzero(self.directions, axis=1) == 1
        return (alone[:, None] & (self.directions == 1)).argmax(axis=0)

    def named(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def reach(self, values: Floats) -> tuple[Floats, Floats]:
        """Return how far each parameter may go down and up in a step, short of its bounds."""
        below, above = values - self.low, self.high - values
        down = np.minimum(_TOWARDS_BOUND * below, np.where(above > 0, _AWAY * above, np.inf))
        up = np.minimum(_TOWARDS_BOUND * above, np.where(below > 0, _AWAY * below, np.inf))
        return -np.minimum(down, self.longest), np.minimum(up, self.longest)

    def holding(self, held: Flags) -> "Space":
        """Leave out the directions that move these parameters."""
        return self._replace(directions=self.directions[:, ~self.directions[held].any(axis=0)])


def space_of(model: Model, names: Sequence[str]) -> Space:
    """Each of these unknowns is free within its range, but a spread is never negative."""
    spreads = {part.text for one in model.measurements.values() for part in (one.error, one.shape)}
    spreads |= {one.text for (_, part), one in model.initial_formulas.items() if part == "std"}
    if isinstance(model.noise, Field) and model.noise_columns == 1:
        spreads |= set(model.noise.texts)
    spreads |= {one.text for one in model.lengths}
    low = np.array([model.unknowns[name].low for name in names])
    high = np.array([model.unknowns[name].high for name in names])
    is_spread = [name in spreads and model.parameters[name] >= 0 for name in names]
    low = np.where(is_spread, np.maximum(low, 0), low)
    priors = {i: model.priors[name] for i, name in enumerate(names) if name in model.priors}
    return Space(list(names), low, high, np.eye(len(names)), tenfold_steps(model, names), priors)


def only_spreads(problem: Problem, names: Sequence[str]) -> Flags:
    """Flag the parameters that appear only in process noise, errors and initial spreads."""
    time, states = problem.probes(5)
    size = problem.model.size
    generic = np.random.default_rng(0).uniform(0.1, 0.4, (len(time), size))
    states[:, :size] += generic * (np.abs(states[:, :size]) + 1)

    def means(model: Model) -> Floats:
        leaves = set().union(*(one.leaves for one in model.measurements.values()))
        given = named_values(model, time, states, leaves)
        values = [np.ravel(value_of(one.value, given)) for one in model.measurements.values()]
        if model.step:
            rates = np.array([given[name] for name in model.parameters if name in model.step.names])
        else:
            rates = model.drift.along(time, states, model.values)
        start = problem.with_model(model).model.initial_mean
        # A correlation may be negative, so it must not be treated as a spread.
        pairs = (pair for one in model.measurements.values() for pair in one.correlation.columns)
        correlations = [value_of(one, model.parameters) for _, one in pairs]
        return np.concatenate([rates.ravel(), start, *values, correlations])

    usual = off_zero(problem.model)  # a factor of 0 would hide the other factors of a product

    def nudged(name: str) -> Model:
        return usual.with_parameters(**{name: 1.001 * usual.parameters[name]})

    expected = means(usual)
    return np.array([np.array_equal(means(nudged(n)), expected, True) for n in names], bool)
