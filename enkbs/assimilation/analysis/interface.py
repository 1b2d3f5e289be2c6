"""What an observer must offer, and the distribution of a measurement's error."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.innovations import Innovations
from enkbs.assimilation.analysis.logarithms import Logarithms
from enkbs.assimilation.analysis.sensors import Sensors
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.errors import DivergenceError
from enkbs.kernels.interrupts import Watch
from enkbs.models.fields import Field


class Observes(Protocol):
    @property
    def logarithms(self) -> Logarithms: ...

    def begin(self, ensemble: Ensemble, k: int) -> bool:
        """Return whether time k has any value."""

    def update(self, watch: Watch, ensemble: Ensemble, k: int) -> bool:
        """Update the means and anomalies by the values of time k. Return False on failure."""

    def finish(self, ensemble: Ensemble, k: int) -> None:
        """Set the members from those."""

    def exposure(self, out: Floats) -> None:
        """By row, Σ over the last values of the taper × the share of its variance each took."""

    def sensitivity(self, ensemble: Ensemble, shift: Floats, span: float) -> tuple[float, float]:
        """As a propagator asks it of what is `Sensitive`."""

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> DivergenceError:
        """Why `update` failed. Called from Python."""


class Distribution(Protocol):
    """It updates by the values that are not Gaussian, once the Gaussian ones have been taken in."""

    def begin(self, ensemble: Ensemble) -> None:
        """The values of one reading are about to be taken in."""

    def set_aside(self, cell: tuple[int, int], y: float, mean: float, error: float) -> bool:
        """Keep the value y at (reading, sensor) for later, unless it is Gaussian. Say if it did.

        `mean` is that of its prediction, and `error` the square of the measurement's `error`.
        """

    def is_waiting(self, j: int) -> bool:
        """Whether any value of sensor j has been set aside, and not yet used."""

    def condition(
        self, ensemble: Ensemble, j: int, first: int, stop: int, variance: float
    ) -> tuple[float, float]:
        """Bayes' rule for all the waiting values, in these readings, of what sensor j measures.

        Return how far they shift the mean of its prediction, and the share of its `variance` that
        they leave; or NaN if the model rules them out.
        """

    def as_gaussian(self, found: Innovations, mildest: bool) -> Innovations:
        """With residuals that have the same places in a Gaussian as the values had in their own
        distributions. Called from Python, after a run.

        Of a range of places, it draws one or takes the `mildest`.
        """


# It also returns the fields whose machine code must outlive the distribution.
MakeDistribution: TypeAlias = Callable[
    [Problem, Sensors, Ensemble, Innovations], tuple[Distribution, list[Field]]
]
