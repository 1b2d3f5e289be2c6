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
    inputs: Floats  # (reading, input of a site), but for those that depend on the site alone
    interpolation: Interpolation
    footprints: Footprints
    logarithmic: Floats  # by row of the grid, as in `Logarithms.taken`
    scale_of_leaf: Integers
    reads: Flags  # (sensor, scale)
    wider: Floats  # the anomalies of a prediction in which only the wider scales vary

    @routine
    def visit(self, ensemble: Ensemble, reading: int, where: int, scale: int) -> None:
        """Predict at the site `where`. Fields that are narrower than the scale keep their means."""
        site, known = self.site, self.interpolation.known
        self.interpolation.gather(ensemble, self.logarithmic, where, site.state)
        for g in range(self.inputs.shape[1]):
            fill(site.state, site.variables + g, self.inputs[reading, g])
        for g in range(known.shape[1]):
            fill(site.state, site.variables + self.inputs.shape[1] + g, known[where, g])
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
        return scales == 1 and not self.footprints.is_box[j]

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
        own = self.interpolation.site_of[reading]
        for entry in range(footprints.starts[j, own], footprints.starts[j, own + 1]):
            where, weight = footprints.sites[entry], footprints.weights[entry]
            fill(self.wider, 0, 0.0)
            for scale in range(last + 1):
                if self.reads[j, scale]:
                    self.visit(ensemble, reading, where, scale if scale < last else ALL_SCALES)
                    terms.begin_term(self.interpolation.places[where], scale)
                    terms.add_to_term(factor * weight, site.anomalies, row)
                    terms.add_to_term(-factor * weight, self.wider, 0)
                    copy(self.wider, 0, site.anomalies, row)
            mean += weight * site.means[row]
        return mean
