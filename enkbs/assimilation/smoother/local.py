"""The links with localization: each time's members, before and after the update that follows."""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, copy, recompose


@part
class LocalRegression(NamedTuple):
    estimated: Integers
    updated: Floats  # (point, estimated, member)

    @inline
    def restart(self, ensemble: Ensemble) -> None:
        pass

    @inline
    def decorrelate(self, ensemble: Ensemble, normals: Floats, i: int) -> None:
        pass

    @inline
    def link(self, watch: Watch, ensemble: Ensemble, point: int, inflation: float) -> bool:
        for c in range(ensemble.lagged[0]):
            row = ensemble.first_lagged() + c
            mean = ensemble.means[row]
            recompose(self.updated[point - 1], c, mean, ensemble.anomalies, row, ensemble.members)
        return False

    @inline
    def carry(self, ensemble: Ensemble, point: int) -> None:
        ensemble.lagged[0] = self.estimated.size
        for c in range(self.estimated.size):
            row = ensemble.first_lagged() + c
            ensemble.means[row] = ensemble.means[self.estimated[c]]
            copy(ensemble.anomalies, row, ensemble.anomalies, self.estimated[c])

    def from_point(self, point: int) -> "LocalRegression":
        return self._replace(updated=self.updated[point:])

    def by_point(self) -> tuple[Floats]:
        return (self.updated,)


def local_regression(ensemble: Ensemble, estimated: Integers, points: int) -> LocalRegression:
    updated = aligned(points, len(estimated), ensemble.state.shape[1], make=np.empty)
    return LocalRegression(estimated, updated)
