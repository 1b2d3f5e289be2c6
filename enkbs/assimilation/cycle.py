"""The assimilation cycle: the one loop over time of the default scheme.

`reference.py` states the same cycle in plain NumPy. Here each stage is compiled apart and called
through its interface, so this kernel is compiled once for all models and options.
"""

from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.inflation import Inflation
from enkbs.assimilation.analysis.interface import Analysis
from enkbs.assimilation.analysis.resampling import Resampling
from enkbs.assimilation.forecast.interface import Forecast
from enkbs.assimilation.smoother.interface import Regression
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import copy

DONE, FORECAST_FAILED, ANALYSIS_FAILED, ANALYSIS_OVERFLOWED = range(4)


@part
class Estimates(NamedTuple):
    """The filter's estimates over a segment, by (point in time, estimated variable)."""

    rows: Integers  # of the estimated variables in the state
    mean: Floats
    variance: Floats  # of the members
    deferred: Floats  # the variance of process noise that the members have not been given
    members: Floats  # it has no points unless the members are wanted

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


@part
class Stages(NamedTuple):
    forecast: Forecast  # integrates the model, with its process noise, to the next time
    analysis: Analysis  # the serial square-root update by the observations of that time
    inflation: Inflation  # multiplies the anomalies, before the update and after it
    regression: Regression  # records what the smoother needs to go back from this time to the last
    resampling: Resampling  # draws new members with the same mean and covariance


@interruptible
def cycle(
    watch: Watch,
    ensemble: Ensemble,
    stages: Stages,
    estimates: Estimates,
    segment: tuple[int, int],
    times: tuple[int, int],
) -> tuple[int, int]:
    """Run the cycle from the first to the last of `times`, which lie within the `segment`.

    The members enter a segment already analysed at its first time. The record's first analysis is
    made by a call for the segment (0, 0). The `watch` lets Ctrl-C through. Return DONE or what
    failed, and the time.
    """
    start, stop = segment
    analysis, inflation, regression = stages.analysis, stages.inflation, stages.regression
    for k in range(times[0], times[1] + 1):
        inflated = 1.0
        if k == start:
            ensemble.lagged[0] = 0  # no members of an earlier time are updated along with these
            ensemble.measure()  # computes the means, the anomalies and the variances
        elif not stages.forecast.advance(watch, ensemble, analysis, regression, k):
            return FORECAST_FAILED, k

        if k > start or stop == 0:
            inflated = inflation.before_update(ensemble, k)
            if analysis.begin(ensemble, k):
                if not analysis.update(watch, ensemble, k):
                    return ANALYSIS_FAILED, k
                inflated *= inflation.after_update(ensemble, analysis, k)
                analysis.finish(ensemble, k)
            if not ensemble.measure():
                return ANALYSIS_OVERFLOWED, k

        estimates.record(ensemble, k - start)
        # Both `link` and the resampling need a factor of the covariance, which is computed once.
        factored = regression.link(watch, ensemble, k - start, inflated)
        if k < stop:  # the next segment resamples at its own start
            stages.resampling.apply(watch, ensemble, k, factored)
        regression.carry(ensemble, k - start)  # the next analysis updates these members too
    return DONE, times[1]


@interruptible
def forecast_only(
    watch: Watch,
    ensemble: Ensemble,
    forecast: Forecast,
    analysis: Analysis,
    regression: Regression,
    k: int,
) -> bool:
    """Run the forecast to time k alone, as particles and groups of members do."""
    ensemble.measure()
    return forecast.advance(watch, ensemble, analysis, regression, k)
