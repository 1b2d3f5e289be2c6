"""The exact likelihood of a linear model. Its cost does not depend on how stiff a trial is."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.analysis.innovations import Innovations, blank_innovations
from enkbs.assimilation.kalman.kalman import kalman_filter
from enkbs.assimilation.kalman.system import is_constant_linear, read_system
from enkbs.assimilation.kalman.transitions import transitions
from enkbs.assimilation.likelihood import Likelihood, Run, joined
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats, Integers

NUDGE = 1e-4
_ALIKE = 1e-9  # intervals that differ by a smaller share have one transition
_MOST_ENTRIES = 2 * 10**6  # of one matrix for each transition


class _Record(NamedTuple):
    """It holds what does not depend on the parameters."""

    intervals: Floats  # that differ
    kinds: Integers  # which of those each is
    values: Floats


def _read(problem: Problem) -> _Record:
    return _Record(*distinct_intervals(problem.time), problem.columns(problem.roles.effects))


def distinct_intervals(time: Floats) -> tuple[Floats, Integers]:
    steps = np.diff(time)
    kinds = np.unique(np.rint(np.log(steps) / _ALIKE), return_inverse=True)[1]
    return np.bincount(kinds, steps) / np.bincount(kinds), kinds


def suits_kalman(problems: Sequence[Problem]) -> bool:
    return all(
        is_constant_linear(one) and len(_read(one).intervals) * one.model.size**2 <= _MOST_ENTRIES
        for one in problems
    )


class KalmanLikelihood:
    """It stands in for a whitened `ensemble`, which has the same likelihood but for its steps."""

    nudge = NUDGE

    def __init__(self, ensemble: Likelihood) -> None:
        self.ensemble = ensemble
        self.problems = ensemble.problems
        self.settings = ensemble.settings
        self.records = [_read(problem) for problem in self.problems]

    def on(self, problems: Sequence[Problem]) -> Likelihood:
        return KalmanLikelihood(self.ensemble.on(problems))

    def suited_to(self, values: Mapping[str, float]) -> Likelihood:
        return self

    def refined(self) -> Likelihood:
        return self

    def run(
        self,
        values: Mapping[str, float],
        extra: Floats,
        like: Run | None = None,
        follow: bool = False,
    ) -> Run:
        model = self.problems[0].model.with_parameters(**values)
        found, sizes = [], np.zeros(model.size)
        for given, record in zip(self.problems, self.records, strict=True):
            problem = given.with_model(model)
            with np.errstate(all="ignore"):
                innovations, mean, variance = _filtered(problem, record, extra)
            if not math.isfinite(innovations.log_likelihood(problem)):
                if like is None:
                    self.ensemble.run(values, extra)  # which knows more of what can go wrong
                raise innovations.impossible(problem)
            found.append(innovations)
            if not follow:
                rows = model.rows(problem.estimated())
                spread = np.sqrt(mean[:, rows].var(axis=0) + variance[:, rows].mean(axis=0))
                sizes[rows] = np.maximum(sizes[rows], spread)
        return gaussian_run(found, sizes)


def gaussian_run(found: Sequence[Innovations], sizes: Floats) -> Run:
    return Run(
        log_densities=joined(one.log_density for one in found),
        residuals=joined(one.residual for one in found),
        variances=joined(one.variance for one in found),
        predictions=np.empty(0),
        scores=lambda mildest: joined(one.standardised(slice(None)) for one in found),
        sizes=sizes,
        choices=None,
    )


def _filtered(
    problem: Problem, record: _Record, extra: Floats
) -> tuple[Innovations, Floats, Floats]:
    system = read_system(problem, extra)
    found = blank_innovations(problem)
    if not np.isfinite(np.abs(system.rates).sum() * record.intervals[-1]):
        found.log_density[0] = np.nan
        return found, system.mean, system.mean
    moves = transitions(system.rates, system.noise, record.intervals)
    return found, *kalman_filter(system, moves, record.kinds, record.values, found)
