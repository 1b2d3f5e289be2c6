"""What the distribution of a measurement's error must offer."""

from typing import Protocol


class Distribution(Protocol):
    def condition(
        self, j: int, y: float, mean: float, variance: float, error: float
    ) -> tuple[float, float, float]:
        """Bayes' rule for the value y of sensor j, whose prediction h is N(mean, variance).

        `error` is the square of the measurement's `error`. Return the log density of y, how far y
        shifts the mean of h, and the share of the variance of h that it leaves.
        """
