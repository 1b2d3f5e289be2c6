"""The filter's loop over time: `reference.py`, with each stage as a part that can be replaced."""

from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.inflation import Inflation
from enkbs.assimilation.analysis.interface import Observes
from enkbs.assimilation.analysis.resampling import Redrawing
from enkbs.assimilation.forecast.groups import Handover
from enkbs.assimilation.forecast.interface import Propagator
from enkbs.assimilation.smoother.interface import Regression
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import copy

DONE, PROPAGATING, OBSERVING, UPDATED = range(4)


@part
class Estimates(NamedTuple):
    """The filter's, by (point, estimated variable)."""

    rows: Integers
    mean: Floats
    variance: Floats  # of the members
    deferred: Floats  # the rest of the variance
    members: Floats  # no points unless they are wanted

    @inline
    def record(self, ensemble: Ensemble, point: int) -> None:
        for c in range(self.rows.size):
            i = self.rows[c]
            self.mean[point, c] = ensemble.means[i]
            self.variance[point, c] = ensemble.variance[i]
            self.deferred[point, c] = ensemble.deferred[i]
            if len(self.members):
                copy(self.members[point], c, ensemble.state, i)

    def during(self, points: slice) -> "Estimates":
        return Estimates(self.rows, *(array[points] for array in self[1:]))


@interruptible
def forward(
    watch: Watch,
    ensemble: Ensemble,
    propagator: Propagator | Handover,
    observer: Observes,
    inflation: Inflation,
    redraw: Redrawing,
    regression: Regression,
    estimates: Estimates,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """Go from time `start`, already updated, to time `stop`; or update time 0 if both are 0.

    Return DONE or the stage that failed, and the time reached.
    """
    ensemble.lagged[0] = 0
    ensemble.measure()
    for k in range(start, stop + 1):
        inflated = 1.0
        if k > start or stop == 0:
            if k > 0 and not propagator.advance(watch, ensemble, observer, regression, k):
                return PROPAGATING, k
            inflated = inflation.before_update(ensemble, k)
            if observer.begin(ensemble, k):
                if not observer.update(watch, ensemble, k):
                    return OBSERVING, k
                inflated *= inflation.after_update(ensemble, observer, k)
                observer.finish(ensemble, k)
            if not ensemble.measure():
                return UPDATED, k
        estimates.record(ensemble, k - start)
        factored = regression.link(watch, ensemble, k - start, inflated)
        if k < stop:
            redraw.apply(watch, ensemble, k, factored)
        regression.carry(ensemble, k - start)
    return DONE, stop
