"""What the distribution of a measurement's error must offer."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.observe.innovations import Innovations
from enkbs.assimilation.observe.sensors import Sensors
from enkbs.assimilation.problem.problem import Problem
from enkbs.models.fields import Field


class Distribution(Protocol):
    def begin(self, ensemble: Ensemble) -> None:
        """Some values of the ensemble's time are about to be taken in."""

    def condition(
        self, cell: tuple[int, int], y: float, mean: float, variance: float, error: float
    ) -> tuple[float, float, float]:
        """Bayes' rule for the value y at (reading, sensor), whose prediction is N(mean, variance).

        `error` is the square of the measurement's `error`. Return the log density of y, how far y
        shifts the mean of the prediction, and the share of its variance that y leaves.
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
