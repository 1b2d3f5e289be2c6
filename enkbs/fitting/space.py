"""The directions in which a search may move the parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.linearity import off_zero
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats
from enkbs.fitting.logarithms import tenfold_steps
from enkbs.models.evaluation import value_of
from enkbs.models.events import names_read_by
from enkbs.models.fields import Field
from enkbs.models.measuring import named_values
from enkbs.models.model import Model
from enkbs.models.priors import Prior
from enkbs.models.runs import split_name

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
    def by_run(self) -> Flags:
        """Flag the parameters that belong to one run."""
        return np.array([split_name(name)[1] is not None for name in self.names], bool)

    def families(self) -> list[list[int]]:
        """Group the directions that move one parameter in different runs; others stand alone."""
        found: dict[str, list[int]] = {}
        for j, leader in enumerate(self.leaders):
            found.setdefault(split_name(self.names[leader])[0], []).append(j)
        return list(found.values())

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
    """Each of these unknowns is free within its range, but no spread or lag is ever negative."""
    spreads = {part.text for one in model.measurements.values() for part in (one.error, one.shape)}
    spreads |= {one.text for (_, part), one in model.initial_formulas.items() if part == "std"}
    if isinstance(model.noise, Field) and model.noise_columns == 1:
        spreads |= set(model.noise.texts)
    spreads |= {one.text for one in (*model.lengths, *(delay.lag for delay in model.delays))}
    plain = [split_name(name)[0] for name in names]
    low = np.array([model.unknowns[name].low for name in plain])
    high = np.array([model.unknowns[name].high for name in plain])
    is_spread = [name in spreads and model.parameters[name] >= 0 for name in plain]
    low = np.where(is_spread, np.maximum(low, 0), low)
    priors = {i: model.priors[name] for i, name in enumerate(plain) if name in model.priors}
    return Space(list(names), low, high, np.eye(len(names)), tenfold_steps(model, plain), priors)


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
        if step := model.step_function:
            rates = np.array([given[name] for name in model.parameters if name in step.names])
        else:
            rates = model.right_sides.along(time, states, model.values)
        read = [part.names for delay in model.delays for part in delay if part]
        others = set().union(*read, *map(names_read_by, model.events.values()))
        values.append(np.array([x for name, x in model.parameters.items() if name in others]))
        start = problem.with_model(model).model.initial_mean
        # A correlation may be negative, so it must not be treated as a spread.
        pairs = (pair for one in model.measurements.values() for pair in one.correlation.columns)
        correlations = [value_of(one, model.parameters) for _, one in pairs]
        return np.concatenate([rates.ravel(), start, *values, correlations])

    shared = replace(problem.model, per_run={})
    usual = off_zero(shared)  # a factor of 0 would hide the other factors of a product

    def nudged(name: str) -> Model:
        return usual.with_parameters(**{name: 1.001 * usual.parameters[name]})

    expected = means(usual)
    plain = [split_name(name)[0] for name in names]
    found = {name: np.array_equal(means(nudged(name)), expected, True) for name in set(plain)}
    return np.array([found[name] for name in plain], bool)
