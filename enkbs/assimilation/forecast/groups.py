"""Forecast the members of a large field in groups, which threads can share.

Each group has its own steps and its own noise. The groups depend on the members alone, so the
result does not depend on the threads.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.interface import Analysis
from enkbs.assimilation.cycle import forecast_only
from enkbs.assimilation.forecast.adaptive import Adaptive
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.smoother.interface import Regression
from enkbs.base.arrays import Floats
from enkbs.errors import EnkbsError
from enkbs.kernels.interrupts import Watch, thread_map
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part


class Group(NamedTuple):
    first: int  # member
    ensemble: Ensemble
    forecast: Adaptive  # linked


@part
class AlreadyForecast(NamedTuple):
    """It stands for the forecast in the cycle, once the groups have moved the members."""

    @inline
    def advance(
        self, watch: Watch, ensemble: Ensemble, analysis: Analysis, regression: Regression, k: int
    ) -> bool:
        return ensemble.measure()


class Groups:
    """All threads read the analysis and the regression at once, so those must keep no scratch."""

    def __init__(self, whole: Ensemble, groups: Sequence[Group], threads: int) -> None:
        self.whole = whole
        self.groups = groups
        self.threads = threads
        self.controller_state = groups[0].forecast.controller_state.copy()
        self.failed = groups[0]
        whole.intensity[:] = groups[0].ensemble.intensity

    @property
    def errors(self) -> Floats:
        return np.max([group.forecast.errors for group in self.groups], axis=0)

    def schedule(self) -> None:
        """No schedule is kept, so a replay chooses the same steps again."""

    def advance(self, analysis: Analysis, regression: Regression, k: int) -> bool:
        """Move all members to time k. Return False on failure."""
        with thread_map(self.threads) as each:
            crossed = list(each(partial(self._cross, analysis, regression, k), self.groups))
        if not all(crossed):
            self.failed = self.groups[crossed.index(False)]
            return False
        ensembles = [group.ensemble for group in self.groups]
        self.whole.time[:] = ensembles[0].time
        self.whole.intensity[:] = np.mean([one.intensity for one in ensembles], axis=0)
        self.whole.deferred[:] = np.mean([one.deferred for one in ensembles], axis=0)
        self.controller_state[:] = np.min(
            [group.forecast.controller_state for group in self.groups], axis=0
        )
        return True

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> EnkbsError:
        return self.failed.forecast.explain(problem, self.failed.ensemble, k)

    def _cross(self, analysis: Analysis, regression: Regression, k: int, group: Group) -> bool:
        first, ensemble, forecast = group
        members = self.whole.state[:, first : first + ensemble.state.shape[1]]
        ensemble.state[:] = members
        ensemble.retained[:] = self.whole.retained
        ensemble.deferred[:] = self.whole.deferred
        forecast.controller_state[:] = self.controller_state
        crossed = forecast_only(ensemble, forecast, analysis, regression, k)
        members[:] = ensemble.state
        return crossed
