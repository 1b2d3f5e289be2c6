"""What the filter needs of a regression, and what a smoother makes of it."""

from collections.abc import Iterable
from typing import Protocol, Self

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.algebra.passes import Crossing
from enkbs.base.arrays import Floats, Integers, Matrix
from enkbs.kernels.interfaces import indirect
from enkbs.kernels.interrupts import Watch


class Regression(Protocol):
    """It records the smoother gain between each two successive times of a segment of the record."""

    @indirect
    def restart(self, ensemble: Ensemble) -> None:
        """The forecast is about to cross an interval, perhaps for a second time."""

    @indirect
    def decorrelate(self, ensemble: Ensemble, normals: Matrix, i: int) -> None:
        """The whitened normals[i] are about to be added, and are not the interval's first."""

    @indirect
    def link(self, watch: Watch, ensemble: Ensemble, point: int, inflation: float) -> bool:
        """Record how the lagged rows, now updated, relate to the members at this point.

        Return whether that has computed the members' `Factor`.
        """

    @indirect
    def carry(self, ensemble: Ensemble, point: int) -> None:
        """Make these members the lagged rows of the next update."""

    def from_point(self, point: int) -> Self:
        """Return the regression from this point of the segment on."""

    def by_point(self) -> Iterable[Floats]:
        """Return the arrays that grow with the points."""


class Segment(Protocol):
    """A stretch of the smoother, by point. It may refer to the tape that it was made from."""

    @property
    def mean(self) -> Floats: ...

    @property
    def variance(self) -> Floats: ...

    @property
    def members(self) -> Floats:
        """They are (point, variable, padded member), if they were asked for."""

    def representatives(self) -> Floats:
        """Return (point, variable, member), with exactly the smoother's mean and covariance."""

    def crossing(self, start: int, first: int, last: int, causes: Integers) -> Crossing:
        """Return the block between two points, for lagged passes. The segment is at `start`."""
