"""Propagate the members of a large field in groups, which threads can share.

Each group has its own steps and its own noise. The groups depend on the members alone, so the
result does not depend on the threads.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.adaptive import Adaptive
from enkbs.assimilation.forecast.interface import Lagging, Sensitive
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats, Integers
from enkbs.errors import EnkbsError
from enkbs.kernels.interrupts import Watch, interruptible, thread_map
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part


@part
class Handover(NamedTuple):
    """The propagator as the filter's kernel sees it. It has a listener in Python do the work."""

    due: Integers  # one number: the time to reach, until the listener sets 0, or −1 on failure

    @inline
    def advance(
        self, watch: Watch, ensemble: Ensemble, observer: Sensitive, regression: Lagging, k: int
    ) -> bool:
        self.due[0] = k
        watch.call_back()
        return self.due[0] == 0 and ensemble.measure()


class Group(NamedTuple):
    first: int  # member
    ensemble: Ensemble
    propagator: Adaptive


class Groups:
    """The observer and the regression are read by all threads at once, so must keep no scratch."""

    def __init__(self, whole: Ensemble, groups: Sequence[Group], threads: int) -> None:
        self.whole = whole
        self.groups = groups
        self.threads = threads
        self.handover = Handover(np.zeros(1, np.int64))
        self.memory = groups[0].propagator.memory.copy()
        self.failed = groups[0]
        whole.intensity[:] = groups[0].ensemble.intensity

    @property
    def errors(self) -> Floats:
        return np.max([group.propagator.errors for group in self.groups], axis=0)

    def schedule(self) -> None:
        """None is kept, so a replay chooses the same steps again."""

    def listen(self, observer: Sensitive, regression: Lagging) -> None:
        if (k := int(self.handover.due[0])) <= 0:
            return
        self.handover.due[0] = -1
        with thread_map(self.threads) as each:
            crossed = list(each(partial(self._cross, observer, regression, k), self.groups))
        if not all(crossed):
            self.failed = self.groups[crossed.index(False)]
            return
        ensembles = [group.ensemble for group in self.groups]
        self.whole.time[:] = ensembles[0].time
        self.whole.intensity[:] = np.mean([one.intensity for one in ensembles], axis=0)
        self.whole.deferred[:] = np.mean([one.deferred for one in ensembles], axis=0)
        self.memory[:] = np.min([group.propagator.memory for group in self.groups], axis=0)
        self.handover.due[0] = 0

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> EnkbsError:
        return self.failed.propagator.explain(problem, self.failed.ensemble, k)

    def _cross(self, observer: Sensitive, regression: Lagging, k: int, group: Group) -> bool:
        first, ensemble, propagator = group
        members = self.whole.state[:, first : first + ensemble.state.shape[1]]
        ensemble.state[:] = members
        ensemble.retained[:] = self.whole.retained
        ensemble.deferred[:] = self.whole.deferred
        propagator.memory[:] = self.memory
        crossed = _advance(ensemble, propagator, observer, regression, k)
        members[:] = ensemble.state
        return crossed


@interruptible
def _advance(
    watch: Watch,
    ensemble: Ensemble,
    propagator: Adaptive,
    observer: Sensitive,
    regression: Lagging,
    k: int,
) -> bool:
    ensemble.measure()
    return propagator.advance(watch, ensemble, observer, regression, k)
