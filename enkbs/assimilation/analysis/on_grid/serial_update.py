"""The serial update on a grid. A `SerialUpdate` weighs each value against the members at its
site, and the rows within its reach then follow by regression.
"""

import math
from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.logarithms import Logarithms
from enkbs.assimilation.analysis.on_grid.interpolation import Interpolation
from enkbs.assimilation.analysis.on_grid.reach import Change, Reach
from enkbs.assimilation.analysis.serial_update import SerialUpdate, pin
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.sites import at_a_site
from enkbs.base.arrays import Flags, Floats
from enkbs.errors import DivergenceError
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import fill
from enkbs.kernels.simd import LANES, load_four, store_four


@part
class GridUpdate(NamedTuple):
    local: SerialUpdate
    site: Ensemble
    inputs: Floats  # (reading, input of a site)
    ends_site: Flags  # by reading, whether the next one is at another time or position
    interpolation: Interpolation
    reach: Reach
    exposed: Floats  # the `exposure` of the reach
    logarithms: Logarithms
    errors: Floats  # by sensor, the square of an error that is constant; otherwise 0
    points: int

    @inline
    def begin(self, ensemble: Ensemble, k: int) -> bool:
        return self.local.begin(ensemble, k)

    @inline
    def update(self, watch: Watch, ensemble: Ensemble, k: int) -> bool:
        sensors = self.local.sensors
        self.logarithms.take(ensemble)
        self.site.time[0] = ensemble.time[0]
        for i in range(0, self.exposed.size, LANES):
            store_four(self.exposed, i, 0.0)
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
        ensemble.note_retained()
        return True

    @inline
    def finish(self, ensemble: Ensemble, k: int) -> None:
        self.logarithms.recompose(ensemble)

    @inline
    def exposure(self, out: Floats) -> None:
        for i in range(0, out.size, LANES):
            store_four(out, i, load_four(self.exposed, i))

    @inline
    def sensitivity(self, ensemble: Ensemble, shift: Floats, span: float) -> tuple[float, float]:
        """Answer as if each sensor that reads a variable stood at every point."""
        sensors, fields = self.local.sensors, self.interpolation.fields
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
        local, site, sensors = self.local, self.site, self.local.sensors
        reading, j = cell
        row = self._predict(ensemble, cell)
        local.operator.errors.read(site)
        local.distribution.begin(site)
        if not math.isfinite(site.variance[sensors.row[j]] + local.operator.errors.values[j]):
            return False
        exact = row if sensors.exact[j] else -1
        shift, stretch = local.condition(site, cell, exact)
        if local.distribution.is_waiting(j) and not sensors.is_gaussian(cell):
            return True
        if not self._regress(watch, ensemble, reading, Change(shift, stretch, local.removed[j])):
            return False
        if exact >= 0:
            pin(ensemble, row, local.value(site, cell))
        return True

    @inline
    def _assimilate_waiting(
        self, watch: Watch, ensemble: Ensemble, cell: tuple[int, int], first: int
    ) -> bool:
        """Take in the values that were set aside, from the reading `first` to that of the cell."""
        reading, j = cell
        self._predict(ensemble, cell)
        shift, stretch = self.local.condition_on_waiting(self.site, j, first, reading + 1)
        return self._regress(
            watch, ensemble, reading, Change(shift, stretch, self.local.removed[j])
        )

    @routine
    def _predict(self, ensemble: Ensemble, cell: tuple[int, int]) -> int:
        """Set the site's members. Return the row of the grid that the sensor reads, or −1."""
        local, site = self.local, self.site
        reading, j = cell
        own = local.sensors.row[j]
        self.interpolation.gather(ensemble, self.logarithms.taken, reading, site.state)
        for g in range(self.inputs.shape[1]):
            fill(site.state, site.variables + g, self.inputs[reading, g])
        site.measure()
        local.operator.predict(local.sensors, site)
        row = self.interpolation.row_at(reading, own) if own < site.variables else -1
        site.deferred[own] = ensemble.deferred[row] if row >= 0 else 0.0
        local.removed[j] = 0.0
        return row

    @routine
    def _regress(self, watch: Watch, ensemble: Ensemble, reading: int, change: Change) -> bool:
        if math.isnan(change.shift):
            return False
        h = self.local.h
        rows = self.reach.regress(ensemble, self.interpolation.steps[reading], h, change)
        return not watch.interrupted(rows * h.size)

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> DivergenceError:
        """Say why `update` failed. The site still has the members that it failed on."""
        return self.local.explain(at_a_site(problem), self.site, k)
