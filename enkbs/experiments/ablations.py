"""The default scheme's plan, with one of its safeguards for small ensembles taken out."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.algebra.whitening import Basis
from enkbs.assimilation.analysis.inflation import SamplingError
from enkbs.assimilation.forecast.samplers import centred
from enkbs.assimilation.plan.stages import Plan
from enkbs.base.arrays import Floats
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part


@part
class RawNormals(NamedTuple):
    """A sampler that leaves the normals as they are."""

    basis: Basis
    first: int

    @inline
    def condition(self, watch: Watch, ensemble: Ensemble, stop: int) -> bool:
        return False

    @inline
    def rescale(self, noise: Floats, intensity: float) -> float:
        return 1.0


ABLATIONS: dict[str, Callable[[Plan], Plan]] = {
    "without centred noise": lambda plan: replace(
        plan, sampler=lambda *room: RawNormals(centred(*room).basis, 0)
    ),
    "without deferred noise": lambda plan: replace(
        plan, deferral=plan.deferral._replace(variables=plan.deferral.variables[:0])
    ),
    "without damping": lambda plan: replace(plan, damping=0.0),
    "without inflation": lambda plan: replace(
        plan, inflation=SamplingError(0.0, 0.0), adaptation_step=0.0
    ),
}
