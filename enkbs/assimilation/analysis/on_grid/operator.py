"""The observation operator on a grid. It splits a prediction into the terms of `terms.py`."""

from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.on_grid.footprints import Footprints
from enkbs.assimilation.analysis.on_grid.interpolation import Interpolation
from enkbs.assimilation.analysis.on_grid.terms import Terms
from enkbs.assimilation.analysis.operator import Operator
from enkbs.assimilation.analysis.sensors import Sensors
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import copy, fill

ALL_SCALES = 1 << 30


@part
class GridOperator(NamedTuple):
    site: Ensemble  # the members at one site
    sensors: Sensors
    at_site: Operator
    inputs: Floats  # (reading, input of a site), of which the last are its coordinates
    axes: Floats  # the first coordinate of each axis, and then its step
    interpolation: Interpolation
    footprints: Footprints
    logarithmic: Floats  # by row of the grid, as in `Logarithms.taken`
    scale_of_leaf: Integers
    reads: Flags  # (sensor, scale)
    wider: Floats  # the anomalies of a prediction in which only the wider scales vary

    @routine
    def visit(self, ensemble: Ensemble, reading: int, position: Floats, scale: int) -> None:
        """Predict at this position. Fields that are narrower than the scale keep their means."""
        site = self.site
        self.interpolation.gather(ensemble, self.logarithmic, position, site.state)
        first_axis = self.inputs.shape[1] - position.size
        for g in range(self.inputs.shape[1]):
            value = self.inputs[reading, g]
            a = g - first_axis
            if a >= 0 and position[a] != self.interpolation.steps[reading, a]:
                value = self.axes[0, a] + self.axes[1, a] * position[a]
            fill(site.state, site.variables + g, value)
        site.measure()
        for leaf in range(site.variables):
            if self.scale_of_leaf[leaf] > scale:
                fill(site.state, leaf, site.means[leaf])
                fill(site.anomalies, leaf, 0.0)
        self.at_site.predict(self.sensors, site)

    @inline
    def is_one_term(self, j: int) -> bool:
        scales = 0
        for read in self.reads[j]:
            scales += read
        return scales == 1 and not self.footprints.widths[j, 0]

    @inline
    def narrowest(self, j: int) -> int:
        scale = self.reads.shape[1] - 1
        while scale and not self.reads[j, scale]:
            scale -= 1
        return scale

    @routine
    def add_terms(
        self, ensemble: Ensemble, cell: tuple[int, int], factor: float, terms: Terms
    ) -> float:
        """Add this multiple of an observation's prediction to the terms, and return its mean.

        The term of a scale is what the prediction gains once the fields of that scale vary too.
        """
        reading, j = cell
        site, footprints, row = self.site, self.footprints, self.sensors.row[j]
        last, mean = self.narrowest(j), 0.0
        for point in range(footprints.list_points(self.interpolation.steps[reading], j)):
            position, weight = footprints.sites[point], footprints.weights[point]
            fill(self.wider, 0, 0.0)
            for scale in range(last + 1):
                if self.reads[j, scale]:
                    self.visit(ensemble, reading, position, scale if scale < last else ALL_SCALES)
                    terms.begin_term(position, scale)
                    terms.add_to_term(factor * weight, site.anomalies, row)
                    terms.add_to_term(-factor * weight, self.wider, 0)
                    copy(self.wider, 0, site.anomalies, row)
            mean += weight * site.means[row]
        return mean
