"""The serial square-root update: take in the values of one time, one after another.

Gaussian values come first, and then the others, with one update for each quantity that they
measure. Bayes' rule says how each update changes the mean and the spread of its own prediction h.
Every row of the augmented state then follows by regression on h, under the taper C:

    x ← x + C ∘ cov(x, h) / var(h) · Δh
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.damping import Damping
from enkbs.assimilation.analysis.gaussian import kalman_update
from enkbs.assimilation.analysis.innovations import Innovations
from enkbs.assimilation.analysis.interface import Distribution
from enkbs.assimilation.analysis.logarithms import Logarithms
from enkbs.assimilation.analysis.operator import Operator
from enkbs.assimilation.analysis.sensors import Sensors
from enkbs.assimilation.problem.checks import undefined_remedy
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.errors import DivergenceError
from enkbs.kernels.centring import NEGLIGIBLE
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, add_to_four, copy, dot, dot_four, fill
from enkbs.kernels.simd import LANES, Pack, fma, lanes, load, load_four, store_four
from enkbs.models.error_regression import ErrorRegression

_ROUNDING = 1e-12  # of a value
_SPENT = 1e-20  # of a forecast's variance: all that is left once another sensor has given it


@part
class SerialUpdate(NamedTuple):
    sensors: Sensors
    operator: Operator
    correlation: ErrorRegression
    distribution: Distribution
    damping: Damping
    innovations: Innovations
    logarithms: Logarithms
    removed: Floats  # by sensor, the share of its prediction's variance that the last update took
    score: Floats  # the two numbers of `misfit`
    h: Floats  # the anomalies of one prediction

    @inline
    def begin(self, ensemble: Ensemble, k: int) -> bool:
        for i in range(0, ensemble.variables, LANES):
            store_four(ensemble.retained, i, 1.0)
        self.score[0] = self.score[1] = 0.0
        sensors = self.sensors
        missing = True
        for reading in range(sensors.starts[k], sensors.starts[k + 1]):
            for value in sensors.values[reading]:
                missing &= math.isnan(value)
        if missing:
            self.restart_totals(ensemble, k)
        return not missing

    @inline
    def update(self, watch: Watch, ensemble: Ensemble, k: int) -> bool:
        sensors = self.sensors
        self.operator.predict(sensors, ensemble)
        self.logarithms.take(ensemble)
        for j in range(sensors.row.size):
            self.removed[j] = 0.0
        first, stop = sensors.starts[k], sensors.starts[k + 1]
        for reading in range(first, stop):
            if not self._take_in(watch, ensemble, reading):
                return False
        for j in range(sensors.row.size):
            if self.distribution.is_waiting(j):
                shift, stretch = self.condition_on_waiting(ensemble, j, first, stop)
                if not self._regress(ensemble, j, shift, stretch):
                    return False
        ensemble.note_retained()
        return True

    @inline
    def finish(self, ensemble: Ensemble, k: int) -> None:
        self.logarithms.recompose(ensemble)
        self.restart_totals(ensemble, k)

    @inline
    def restart_totals(self, ensemble: Ensemble, k: int) -> None:
        for q in range(self.sensors.total_rows.size):
            if self.sensors.restarts[k, q]:
                fill(ensemble.state, self.sensors.total_rows[q], 0.0)

    @inline
    def misfit(self) -> tuple[float, float]:
        return self.score[0], self.score[1]

    @inline
    def sensitivity(self, ensemble: Ensemble, shift: Floats, span: float) -> tuple[float, float]:
        sensors = self.sensors
        response = self.operator.response(sensors, ensemble, shift) if sensors.derived.size else 0.0
        self.operator.errors.read(ensemble)
        left = 1.0
        for j in range(sensors.row.size):
            row = sensors.row[j]
            blur = self.operator.errors.values[j] + ensemble.intensity[row] * span
            if ensemble.variance[row] > 0:  # as if the sensor reported twice
                left = min(left, blur / (blur + 2 * ensemble.variance[row]))
        return left, response

    @inline
    def exposure(self, out: Floats) -> None:
        reach = self.sensors.reach
        for i in range(0, out.size, LANES):
            store_four(out, i, 0.0)
        for j in range(self.removed.size):
            for block in range(reach.starts[j], reach.starts[j + 1]):
                i = reach.firsts[block]
                if i >= out.size:
                    break
                tapers = load(reach.weights, block, 0)
                store_four(out, i, fma(tapers, self.removed[j], load_four(out, i)))

    @inline
    def _take_in(self, watch: Watch, ensemble: Ensemble, reading: int) -> bool:
        sensors, errors = self.sensors, self.operator.errors
        for g in range(sensors.inputs.shape[1] if len(sensors.inputs) else 0):
            fill(ensemble.state, ensemble.variables + g, sensors.inputs[reading, g])
        errors.read(ensemble)
        self.distribution.begin(ensemble)
        for j in range(sensors.row.size):
            if not math.isnan(sensors.values[reading, j]):
                blocks = sensors.reach.starts[j + 1] - sensors.reach.starts[j]
                defined = math.isfinite(ensemble.variance[sensors.row[j]] + errors.values[j])
                if not defined or watch.interrupted(blocks * self.h.size):
                    return False
                if not self._assimilate(ensemble, (reading, j)):
                    return False
        return True

    @inline
    def _assimilate(self, ensemble: Ensemble, cell: tuple[int, int]) -> bool:
        j = cell[1]
        exact = int(self.sensors.row[j]) if self.sensors.exact[j] else -1
        y = self.value(ensemble, cell)
        shift, stretch = self.condition(ensemble, cell, exact)
        if not self._regress(ensemble, j, shift, stretch):
            return False
        if exact >= 0:
            pin(ensemble, exact, y)
        return True

    @inline
    def _regress(self, ensemble: Ensemble, j: int, shift: float, stretch: float) -> bool:
        if math.isnan(shift):
            return False
        reach = self.sensors.reach
        rows = ensemble.first_lagged() + ensemble.lagged[0] if shift or stretch else 0
        for block in range(reach.starts[j], reach.starts[j + 1]):
            if reach.firsts[block] >= rows:
                break
            tapers = load(reach.weights, block, 0)
            regress_four(ensemble, reach.firsts[block], tapers, self.h, shift, stretch)
        return True

    @inline
    def condition(
        self, ensemble: Ensemble, cell: tuple[int, int], exact: int
    ) -> tuple[float, float]:
        """Set h, and return the shift and the stretch for `regress_four`; NaN on failure.

        A value that is not Gaussian is set aside for `condition_on_waiting`, and changes nothing
        yet. `exact` is the row that the value gives without error, or −1.
        """
        sensors, innovations = self.sensors, self.innovations
        j = cell[1]
        row = sensors.row[j]
        mean = ensemble.means[row]
        y = self.value(ensemble, cell)
        error = self.operator.errors.values[j]
        if self.distribution.set_aside(cell, y, mean, error):
            return 0.0, 0.0
        copy(self.h, 0, ensemble.anomalies, row)
        mean += self._subtract_earlier(ensemble, cell)
        error *= self.correlation.share_left(sensors.number(cell))
        squares, variance = self._spread(ensemble, j)
        innovations.residual[cell] = y - mean
        innovations.variance[cell] = 0.0
        if is_certain(variance + error, mean, ensemble.variance[row]):
            return 0.0, 0.0
        innovations.variance[cell] = variance + error
        log_density, shift, left = kalman_update(y - mean, variance, error)
        # On a log scale, the density of the value itself has the factor 1/value.
        innovations.log_density[cell] = log_density - y if sensors.log[j] else log_density
        if math.isnan(log_density + shift + left):
            return math.nan, math.nan
        shift, stretch, left = self._for_members(ensemble, j, squares, shift, left)
        factor = 1.0
        if exact >= 0 and self.damping.strength > 0 and squares > NEGLIGIBLE:
            factor = self.damping.factor(exact, (y - mean) / math.sqrt(variance), 1.0 - left)
        return factor * shift, factor * stretch

    @inline
    def condition_on_waiting(
        self, ensemble: Ensemble, j: int, first: int, stop: int
    ) -> tuple[float, float]:
        """Do what `condition` does, for the observations that it set aside."""
        copy(self.h, 0, ensemble.anomalies, self.sensors.row[j])
        squares, variance = self._spread(ensemble, j)
        shift, left = self.distribution.condition(ensemble, j, first, stop, variance)
        if math.isnan(shift + left):
            return math.nan, math.nan
        shift, stretch, _ = self._for_members(ensemble, j, squares, shift, left)
        return shift, stretch

    @inline
    def _subtract_earlier(self, ensemble: Ensemble, cell: tuple[int, int]) -> float:
        """Allow for the correlation of this error with those of the reading's earlier sensors.

        A member's error at such a sensor is the observation less its own prediction. So its share
        in this error changes h. Return the mean of that share.
        """
        correlation, errors = self.correlation, self.operator.errors.values
        number, expected = self.sensors.number(cell), 0.0
        for q in range(correlation.neighbours()):
            if correlation.earlier[number, q] >= 0:
                i = correlation.earlier[number, q] % errors.size
                slope = correlation.weights[number, q] * math.sqrt(errors[cell[1]] / errors[i])
                row = self.sensors.row[i]
                add(self.h, 0, -slope, ensemble.anomalies, row)
                expected += slope * (self.value(ensemble, (cell[0], i)) - ensemble.means[row])
        return expected

    @inline
    def _spread(self, ensemble: Ensemble, j: int) -> tuple[float, float]:
        """Return the sum of squares of h, and its variance with any noise that was deferred."""
        squares = dot(self.h, 0, self.h, 0)
        deferred = ensemble.deferred[self.sensors.row[j]]
        return squares, squares * (1.0 / (ensemble.members - 1)) + deferred

    @inline
    def _for_members(
        self, ensemble: Ensemble, j: int, squares: float, shift: float, left: float
    ) -> tuple[float, float, float]:
        """Turn the change of a prediction into the shift, the stretch and the share that is
        left."""
        if not squares > NEGLIGIBLE:
            return 0.0, 0.0, 1.0
        # The members hold only the sampled part of the variance, and of its change.
        sampled = squares * (1.0 / (ensemble.members - 1))
        deferred = ensemble.deferred[self.sensors.row[j]]
        variance = sampled + deferred
        share = sampled / variance
        self.score[0] += share * (shift**2 / variance - (1.0 - left)) / 2
        self.score[1] += (share * (1.0 - left)) ** 2 / 2
        left = (deferred + left * sampled) / variance
        self.removed[j] += (1.0 - self.removed[j]) * (1.0 - left)
        return shift / (variance * (ensemble.members - 1)), (math.sqrt(left) - 1.0) / squares, left

    @inline
    def value(self, ensemble: Ensemble, cell: tuple[int, int]) -> float:
        """Return the observation. An angle is put on the turn that is nearest its prediction."""
        y, period = self.sensors.values[cell], self.sensors.wrap[cell[1]]
        if period:
            y += period * np.rint((ensemble.means[self.sensors.row[cell[1]]] - y) / period)
        return y

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> DivergenceError:
        sensors = self.sensors
        readings = problem.reading_layout.at(k)
        sizes = ensemble.variance[sensors.row] + self.operator.errors.values
        failed = ~np.isfinite(sizes) & ~np.isnan(sensors.values[readings]).all(axis=0)
        if not failed.any():
            return self._impossible(problem, readings)
        name = problem.roles.effects[failed.argmax()]
        one = problem.measurements[name]
        time = float(problem.time[k])
        for what, expression in {"value": one.value, "error": one.full_error}.items():
            where = f"the {what} of {name}"
            if remedy := undefined_remedy(problem.model, expression, where, time, ensemble.state):
                return DivergenceError("filter", time, name, remedy)
        trouble = "positive for no member, and its scale is log" if one.log else "not finite"
        remedy = f"Its value, {one.value.text}, is {trouble}. Check `initial` and the equations."
        return DivergenceError("filter", time, name, remedy)

    def _impossible(self, problem: Problem, readings: slice) -> DivergenceError:
        """Name the observation that has no finite probability."""
        failed = ~np.isfinite(self.innovations.log_density[readings]).all(axis=0)
        present = ~np.isnan(self.sensors.values[readings]).all(axis=0)
        name = problem.roles.effects[(failed if failed.any() else present).argmax()]
        shape = problem.measurements[name].family.shape
        numbers = f"its value and its {shape}" if shape else "its value"
        remedy = f"The model all but rules out what was recorded. Check {numbers}, and `initial`."
        return DivergenceError("filter", problem.time_of(readings.start), name, remedy)


@inline
def is_certain(variance: float, mean: float, forecast: float) -> bool:
    """Return whether an innovation's variance is mere rounding. It was `forecast` before any
    update."""
    return not variance > (_ROUNDING * mean) ** 2 + _SPENT * forecast


@inline
def regress_four(
    ensemble: Ensemble, i: int, tapers: Pack, h: Floats, shift: float, stretch: float
) -> None:
    """x ← x + C ∘ (x′·h′) (shift + stretch·h′), for the four rows from i on."""
    products = dot_four(h, 0, ensemble.anomalies, (i, i + 1, i + 2, i + 3)) * tapers
    update_four(ensemble, i, products, h, shift, stretch)


@inline
def update_four(
    ensemble: Ensemble, i: int, products: Pack, h: Floats, shift: float, stretch: float
) -> None:
    """Do what `regress_four` does, given the tapered products C ∘ (x′·h′)."""
    four = i, i + 1, i + 2, i + 3
    add_to_four(ensemble.anomalies, four, lanes(stretch * products), h, 0)
    store_four(ensemble.means, i, fma(products, shift, load_four(ensemble.means, i)))


@inline
def pin(ensemble: Ensemble, row: int, value: float) -> None:
    """An exact value leaves its variable no spread."""
    ensemble.means[row] = value
    ensemble.deferred[row] = 0.0
    fill(ensemble.anomalies, row, 0.0)
