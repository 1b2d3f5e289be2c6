"""The serial update on a grid. A `SerialUpdate` weighs each value against the members at its
site, and the rows within its reach then follow by regression.
"""

import math
from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.logarithms import Logarithms
from enkbs.assimilation.analysis.on_grid.block import Block
from enkbs.assimilation.analysis.on_grid.operator import ALL_SCALES, GridOperator
from enkbs.assimilation.analysis.on_grid.terms import Change, Terms
from enkbs.assimilation.analysis.serial_update import SerialUpdate, pin
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.replicates import NEIGHBOURS
from enkbs.assimilation.problem.sites import at_a_site
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.errors import DivergenceError
from enkbs.kernels.centring import NEGLIGIBLE
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import copy, dot, scale
from enkbs.kernels.simd import LANES, load_four, store_four
from enkbs.models.error_regression import ErrorRegression

_UNIFORM = 1e-6  # of a scalar's size and spread: how far rounding may make it differ in space
# An observation with taper C that removes the share G of its own variance takes up to 2CG/m of
# another's by chance. A field needs only a quarter of that back, since its noise and its real
# correlations cover the rest. A scalar is exposed to every observation, and needs all of it.
_SCALAR_EXPOSURE = 4.0


@part
class GridUpdate(NamedTuple):
    local: SerialUpdate
    operator: GridOperator
    terms: Terms
    block: Block  # it has room for one observation, unless a sensor reads several scales
    correlation: ErrorRegression
    deviations: Floats  # by cell, the standard deviation of its error, if errors are correlated
    ends_site: Flags  # by reading, whether the next one is at another time or position
    logarithms: Logarithms
    errors: Floats  # by sensor, the square of an error that is constant; otherwise 0
    points: int
    scalars: Integers  # the first row of each, which stands for its other rows during an update
    uneven: Flags  # by scalar, whether the forecast has made it differ between points
    localized: bool
    exposures: Floats  # by row, the sum of its exposure over all the updates

    @inline
    def begin(self, ensemble: Ensemble, k: int) -> bool:
        return self.local.begin(ensemble, k)

    @inline
    def update(self, watch: Watch, ensemble: Ensemble, k: int) -> bool:
        sensors = self.local.sensors
        if not self._scalars_are_uniform(ensemble):
            return False
        self.logarithms.take(ensemble)
        self.block.clear()
        self.operator.site.time[0] = ensemble.time[0]
        for i in range(0, self.terms.exposure.size, LANES):
            store_four(self.terms.exposure, i, 0.0)
        first = sensors.starts[k]  # of the readings at the present site
        for reading in range(first, sensors.starts[k + 1]):
            for j in range(sensors.row.size):
                present = not math.isnan(sensors.values[reading, j])
                if present and not self._assimilate(watch, ensemble, (reading, j)):
                    return False
            for j in range(sensors.row.size if self.ends_site[reading] else 0):
                waiting = self.local.distribution.is_waiting(j)
                if waiting and not self._assimilate_waiting(watch, ensemble, (reading, j), first):
                    return False
            first = reading + 1 if self.ends_site[reading] else first
            done = reading + 1 - sensors.starts[k]
            if done % NEIGHBOURS == 0 or reading + 1 == sensors.starts[k + 1]:
                self.block.apply(ensemble)
        for i in range(0, self.exposures.size, LANES):
            total = load_four(self.exposures, i) + load_four(self.terms.exposure, i)
            store_four(self.exposures, i, total)
        self._repeat_scalars(ensemble)
        ensemble.note_retained()
        return True

    @inline
    def finish(self, ensemble: Ensemble, k: int) -> None:
        self.logarithms.recompose(ensemble)
        self.local.restart_totals(ensemble, k)

    @inline
    def exposure(self, out: Floats) -> None:
        for i in range(0, out.size, LANES):
            store_four(out, i, load_four(self.terms.exposure, i))

    @inline
    def misfit(self) -> tuple[float, float]:
        return self.local.misfit()

    @inline
    def sensitivity(self, ensemble: Ensemble, shift: Floats, span: float) -> tuple[float, float]:
        """Answer as if each sensor that reads a variable stood at every point."""
        sensors, fields = self.local.sensors, self.operator.interpolation.fields
        left = 1.0
        points = self.points
        for j in range(sensors.row.size):
            first = fields[sensors.row[j]] * points if sensors.row[j] < fields.size else -1
            for row in range(max(first, 0), first + points if first >= 0 else 0):
                blur = self.errors[j] + ensemble.intensity[row] * span
                if ensemble.variance[row] > 0:
                    left = min(left, blur / (blur + 2 * ensemble.variance[row]))
        return left, 0.0

    @inline
    def _assimilate(self, watch: Watch, ensemble: Ensemble, cell: tuple[int, int]) -> bool:
        local, site, sensors = self.local, self.operator.site, self.local.sensors
        j = cell[1]
        row = self._visit(ensemble, cell)
        local.operator.errors.read(site)
        local.distribution.begin(site)
        self._predict(ensemble, cell)
        if not math.isfinite(site.variance[sensors.row[j]] + local.operator.errors.values[j]):
            return False
        exact = row if sensors.exact[j] else -1
        shift, stretch = local.condition(site, cell, exact)
        if local.distribution.is_waiting(j) and not sensors.is_gaussian(cell):
            return True
        if not self._regress(watch, ensemble, Change(shift, stretch, local.removed[j])):
            return False
        if exact >= 0:
            self.block.apply(ensemble)
            pin(ensemble, row, local.value(site, cell))
        return True

    @inline
    def _assimilate_waiting(
        self, watch: Watch, ensemble: Ensemble, cell: tuple[int, int], first: int
    ) -> bool:
        """Take in the values that were set aside, from the reading `first` to that of the cell."""
        reading, j = cell
        self._visit(ensemble, cell)
        self._predict(ensemble, cell)
        shift, stretch = self.local.condition_on_waiting(self.operator.site, j, first, reading + 1)
        return self._regress(watch, ensemble, Change(shift, stretch, self.local.removed[j]))

    @routine
    def _visit(self, ensemble: Ensemble, cell: tuple[int, int]) -> int:
        """Set the site's members. Return the row of the grid that the sensor reads, or −1."""
        operator, site = self.operator, self.operator.site
        reading, j = cell
        own = operator.sensors.row[j]
        where = operator.interpolation.site_of[reading]
        operator.visit(ensemble, reading, where, ALL_SCALES)
        row = operator.interpolation.row_at(where, own) if own < site.variables else -1
        site.deferred[own] = ensemble.deferred[row] if row >= 0 else 0.0
        self.local.removed[j] = 0.0
        return row

    @routine
    def _predict(self, ensemble: Ensemble, cell: tuple[int, int]) -> None:
        """List the observation's terms, and give the site their mean and tapered variance."""
        operator, site, terms = self.operator, self.operator.site, self.terms
        reading, j = cell
        own = operator.sensors.row[j]
        terms.clear()
        mean = self._subtract_earlier(ensemble, cell)
        if not terms.used() and operator.is_one_term(j):
            where = operator.interpolation.site_of[reading]
            terms.begin_term(operator.interpolation.places[where], operator.narrowest(j))
            terms.add_to_term(1.0, site.anomalies, own)
            if self._is_plain():
                return
            mean = site.means[own]
        else:
            mean += operator.add_terms(ensemble, cell, 1.0, terms)
        shift, tapered = self.block.follow_earlier()
        site.means[own] = mean + shift
        copy(site.anomalies, own, terms.h, 0)
        plain = dot(terms.h, 0, terms.h, 0)
        site.variance[own] = tapered / (site.members - 1) if math.isfinite(mean) else math.nan
        # The other predictions are scaled alike, so that the slopes between them stay the same.
        for row in range(site.first_lagged() if plain > NEGLIGIBLE else 0):
            scale(site.anomalies, row, math.sqrt(tapered / plain))

    @inline
    def _subtract_earlier(self, ensemble: Ensemble, cell: tuple[int, int]) -> float:
        """Do what `SerialUpdate` does for correlated errors, for observations at any site."""
        correlation, local = self.correlation, self.local
        if not self.deviations.size:
            return 0.0
        number, expected = local.sensors.number(cell), 0.0
        self.deviations[number] = math.sqrt(local.operator.errors.values[cell[1]])
        for q in range(correlation.neighbours()):
            earlier = correlation.earlier[number, q]
            if earlier >= 0:
                other = earlier // local.sensors.row.size, earlier % local.sensors.row.size
                slope = correlation.weights[number, q] * self.deviations[number]
                slope /= self.deviations[earlier]
                predicted = self.operator.add_terms(ensemble, other, -slope, self.terms)
                expected += slope * (local.value(self.operator.site, other) - predicted)
        return expected

    @routine
    def _regress(self, watch: Watch, ensemble: Ensemble, change: Change) -> bool:
        if math.isnan(change.shift):
            return False
        if self._is_plain():
            visited = self.terms.regress_on_one(ensemble, change)
        else:
            self.block.add(change)
            visited = self.block.apply(ensemble) if self.block.is_full() else 0
        return not watch.interrupted(visited * self.terms.h.size)

    @inline
    def _is_plain(self) -> bool:
        """Return whether the observation is one term that is taken alone, as most are."""
        return self.terms.used() == 1 and len(self.block.h) == 1

    @inline
    def _repeat_scalars(self, ensemble: Ensemble) -> None:
        for first in self.scalars:
            self.terms.exposure[first] *= _SCALAR_EXPOSURE
            for row in range(first + 1, first + self.points):
                self.terms.exposure[row] = self.terms.exposure[first]
            self._repeat(ensemble, first)
            if self.localized and ensemble.lagged[0]:
                self._repeat(ensemble, ensemble.first_lagged() + first)

    @routine
    def _repeat(self, ensemble: Ensemble, first: int) -> None:
        for row in range(first + 1, first + self.points):
            ensemble.means[row] = ensemble.means[first]
            copy(ensemble.anomalies, row, ensemble.anomalies, first)

    @inline
    def _scalars_are_uniform(self, ensemble: Ensemble) -> bool:
        for n in range(self.scalars.size):
            first = self.scalars[n]
            allowed = _UNIFORM * (abs(ensemble.means[first]) + math.sqrt(ensemble.variance[first]))
            for row in range(first + 1, first + self.points):
                self.uneven[n] |= abs(ensemble.state[row, 0] - ensemble.state[first, 0]) > allowed
            if self.uneven[n]:
                return False
        return True

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> DivergenceError:
        """Say why `update` failed. The site still has the members that it failed on."""
        if self.uneven.any():
            name = problem.model.scalars[self.uneven.argmax()]
            remedy = "It is a scalar, so your function must give it one value at all points."
            return DivergenceError("filter", float(problem.time[k]), name, remedy)
        return self.local.explain(at_a_site(problem), self.operator.site, k)
