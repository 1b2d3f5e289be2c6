"""Variables that are updated in their logarithms, in which their sensors are linear."""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.operator import take_logarithm
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.kernels.centring import centre_exactly
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, copy
from enkbs.kernels.simd import padded
from enkbs.models.distributions.family import Link
from enkbs.models.evaluation import value_of


@part
class Logarithms(NamedTuple):
    rows: Integers
    floored: Flags  # by row, whether it is so even if some members are not positive
    taken: Floats  # by row, 1 while its mean and anomalies are those of its logarithm
    spare: Floats

    @inline
    def take(self, ensemble: Ensemble) -> None:
        for i in self.rows:
            self.taken[i] = self._take(ensemble, i)

    @inline
    def recompose(self, ensemble: Ensemble) -> None:
        """Set the members from their updated means and anomalies."""
        ensemble.recompose()
        for i in self.rows:
            for member in range(ensemble.state.shape[1] if self.taken[i] else 0):
                ensemble.state[i, member] = math.exp(ensemble.state[i, member])
        ensemble.confine(ensemble.state)

    @inline
    def _take(self, ensemble: Ensemble, i: int) -> bool:
        """Return False unless the row has a logarithm."""
        for member in range(0 if self.floored[i] else ensemble.members):
            if not ensemble.state[i, member] > 0:
                return False
        copy(self.spare, 0, ensemble.state, i)
        take_logarithm(self.spare[0], 0.0)
        if not math.isfinite(self.spare[0, 0]):
            return False
        ensemble.means[i], ensemble.variance[i] = centre_exactly(
            ensemble.anomalies, i, self.spare, 0, ensemble.mask, ensemble.members
        )
        return True

    def blank(self, ensemble: Ensemble) -> "Logarithms":
        """Return a copy with scratch arrays of its own."""
        scratch = np.zeros(padded(ensemble.variables)), aligned(*ensemble.mask.shape)
        return Logarithms(self.rows, self.floored, *scratch)


def plan_logarithms(problem: Problem) -> Logarithms:
    points = problem.model.points
    rows = np.flatnonzero(problem.positive_variables().repeat(points))
    return Logarithms(rows, _cannot_be_negative(problem).repeat(points), np.empty(0), np.empty(0))


def _cannot_be_negative(problem: Problem) -> Flags:
    """Flag each variable that is bounded by 0, or of which a positive multiple is observed on a log
    scale."""
    model = problem.model
    found = model.limits[0, :: model.points] >= 0
    index = {name: i for i, name in enumerate(model.variables)}
    for one in (*problem.measurements.values(), *problem.totals.values()):
        if one.transform == Link.LOG and one.value.is_text:
            named = [index[item] for item in one.value.program if item in index]
            given = {**dict.fromkeys(one.value.leaves, 1.0), **model.parameters}
            if len(named) == 1 and value_of(one.value, given) > 0:
                found[named] = True
    return np.asarray(found)
