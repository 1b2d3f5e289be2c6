"""One increment of the noise: x ← x + √step · noise(x) · ξ."""

import math
from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.amplitudes import Amplitudes
from enkbs.assimilation.forecast.deferral import Deferral
from enkbs.assimilation.forecast.samplers import Sampler
from enkbs.assimilation.smoother.interface import Regression
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, fill, repad
from enkbs.models.grids.correlation import Correlation
from enkbs.noise.splitmix import SplitMix


@part
class Noise(NamedTuple):
    noisy: Integers  # the variables that may have any
    amplitudes: Amplitudes
    columns: int  # of the amplitudes' root
    relative: Floats  # by variable, the amplitude of a further, multiplicative noise
    generator: SplitMix
    sampler: Sampler
    normals: Floats  # the rows of the sampler's basis
    first: int  # the row at which the normals begin
    correlation: Correlation
    deferral: Deferral

    @inline
    def begin(self, ensemble: Ensemble, regression: Regression, time: Floats, k: int) -> None:
        """Prepare to cross the interval before time k. Each try draws the same numbers."""
        ensemble.time[0] = time[k - 1]
        regression.restart(ensemble)
        self.generator.seek(2 * k - 1)
        self.deferral.begin(time, k)

    @inline
    def add(
        self,
        watch: Watch,
        ensemble: Ensemble,
        regression: Regression,
        step: float,
        is_first: bool,
    ) -> None:
        """Add the noise of a time `step`. The increment may be the first of its interval."""
        normals, columns = self.normals, self.columns
        sources = columns
        if columns == 1:
            sources = 0
            for i in self.noisy:
                sources += self._is_drawn(ensemble, i)
        # At the first increment the lagged rows are still the members, so whitening covers them.
        self.draw(watch, ensemble, regression, self.correlation.sources(sources), not is_first)
        self.correlation.spread(normals, self.first)

        row = self.first
        for i in self.noisy:
            if self._is_drawn(ensemble, i):
                self.amplitudes.add(ensemble, i, row, math.sqrt(step))
                if self.relative[i] > 0:
                    own = normals[row + min(i, columns - 1)]
                    _multiply(ensemble, i, self.relative[i] * math.sqrt(step), own)
                repad(ensemble.state, i, ensemble.members)
                row += columns == 1
            else:
                ensemble.deferred[i] += step * ensemble.intensity[i]

    @inline
    def draw(
        self,
        watch: Watch,
        ensemble: Ensemble,
        regression: Regression,
        sources: int,
        decorrelate: bool,
    ) -> None:
        """Put so many rows of normals into the sampler's basis."""
        stop = self.first + sources
        for row in range(self.first, stop):
            self.generator.fill(self.normals, row)
        if self.sampler.condition(watch, ensemble, stop) and decorrelate:
            for row in range(self.first, stop):
                regression.decorrelate(ensemble, self.normals, row)

    @inline
    def write_root(self, ensemble: Ensemble, out: Floats, n: int) -> None:
        """Write the whole root, as an n × n matrix for each member."""
        columns = self.columns
        for entry in range(n * n):
            fill(out, entry, 0.0)
        for i in self.noisy:
            for j in range(columns):
                self.amplitudes.write(out, i * n + (j if columns > 1 else i), i, j)
            add(out, i * n + i, self.relative[i], ensemble.state, i)

    @inline
    def _is_drawn(self, ensemble: Ensemble, i: int) -> bool:
        return ensemble.time[0] < self.deferral.onset[i]


@inline
def _multiply(ensemble: Ensemble, i: int, spread: float, normals: Floats) -> None:
    for member in range(ensemble.members):
        ensemble.state[i, member] *= math.exp(spread * normals[member])
