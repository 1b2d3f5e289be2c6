"""The interface of the analysis, and that of the distribution of the observation errors."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.innovations import Innovations
from enkbs.assimilation.analysis.logarithms import Logarithms
from enkbs.assimilation.analysis.sensors import Sensors
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Matrix, Vector
from enkbs.errors import DivergenceError
from enkbs.kernels.interfaces import indirect
from enkbs.kernels.interrupts import Watch
from enkbs.models.fields import Field


class Analysis(Protocol):
    @property
    def logarithms(self) -> Logarithms: ...

    @indirect
    def begin(self, ensemble: Ensemble, k: int) -> bool:
        """Return whether time k has any observation."""

    @indirect
    def update(self, watch: Watch, ensemble: Ensemble, k: int) -> bool:
        """Update the means and anomalies by the observations of time k. Return False on failure."""

    @indirect
    def finish(self, ensemble: Ensemble, k: int) -> None:
        """Set the members from the updated means and anomalies."""

    @indirect
    def exposure(self, out: Vector) -> None:
        """Write, by row, the sum over the last observations of the taper times the share of its
        own predicted variance that each removed."""

    @indirect
    def misfit(self) -> tuple[float, float]:
        """Return the gradient of the last observations' log-likelihood, and its Fisher information,
        in the logarithm of a factor on the forecast's variance."""

    @indirect
    def sensitivity(self, ensemble: Ensemble, shift: Matrix, span: float) -> tuple[float, float]:
        """Tell the forecast how exact the process noise must be.

        Return the least share of a variance that an observation would leave, after noise of this
        time span; and the largest squared change of a prediction under `shift`, over its variance.
        """

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> DivergenceError:
        """Return the error that says why `update` failed."""


class Distribution(Protocol):
    """It updates by the values that are not Gaussian, once the Gaussian ones have been taken in."""

    @indirect
    def begin(self, ensemble: Ensemble) -> None:
        """Prepare to assimilate the observations of one reading."""

    @indirect
    def set_aside(self, cell: tuple[int, int], y: float, mean: float, error: float) -> bool:
        """Keep the value y at (reading, sensor) for later, unless it is Gaussian. Say if it did.

        `mean` is that of its prediction, and `error` the square of the measurement's `error`.
        """

    @indirect
    def is_waiting(self, j: int) -> bool:
        """Return whether any observation of sensor j has been set aside, and not yet used."""

    @indirect
    def condition(
        self, ensemble: Ensemble, j: int, first: int, stop: int, variance: float
    ) -> tuple[float, float]:
        """Bayes' rule for all the waiting values, in these readings, of what sensor j measures.

        Return how far they shift the mean of its prediction, and the share of its `variance` that
        they leave; or NaN if the model rules them out.
        """

    def as_gaussian(self, found: Innovations, mildest: bool) -> Innovations:
        """Return innovations that have the same quantiles in a Gaussian as these had in their own
        distributions, after a run.

        Of a range of places, it draws one or takes the `mildest`.
        """


# It also returns the fields whose machine code must outlive the distribution.
MakeDistribution: TypeAlias = Callable[
    [Problem, Sensors, Ensemble, Innovations], tuple[Distribution, list[Field]]
]
