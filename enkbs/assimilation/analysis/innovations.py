"""What the filter finds of each value, and the likelihood that follows."""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats, chunks
from enkbs.errors import InputError
from enkbs.kernels.parts import part

_AGREEMENT = 1e-6  # of a column's size


@part
class Innovations(NamedTuple):
    """The arrays are (reading, sensor). The first two are NaN where an observation is missing."""

    residual: Floats  # the value less its prediction, on the sensor's scale
    variance: Floats  # of that; 0 where the model leaves no doubt
    log_density: Floats  # of the value as recorded, given those before; 0 if it told nothing
    # Unless all are Gaussian: the mean and the variance of the prediction, then y, then the
    # value, the error and the shape of its distribution, and then the log probability of y.
    given: Floats

    def standardised(self, rows: slice) -> Floats:
        """Return the innovations of some readings in standard deviations, or NaN if they said
        nothing."""
        variance = self.variance[rows]
        with np.errstate(all="ignore"):
            innovations = self.residual[rows] / np.sqrt(variance)
        innovations[variance == 0] = np.nan
        return innovations

    def standardised_by_sensor(self) -> Floats:
        """Return all the standardised innovations, as (sensor, reading)."""
        innovations = np.empty(self.residual.shape[::-1])
        for rows in chunks(self.residual):
            innovations[:, rows] = self.standardised(rows).T
        return innovations

    def contradictions(self, problem: Problem) -> Flags:
        """Flag the observations that differ from a value of which the model left no doubt."""
        certain = self.variance == 0
        if not certain[1:].any() and not self.residual[0, certain[0]].any():
            return np.zeros_like(certain)
        sizes = np.nanmax(np.abs(problem.columns(problem.roles.effects)), axis=0)
        return certain & (np.abs(self.residual) > _AGREEMENT * sizes)

    def log_likelihood(self, problem: Problem) -> float:
        return -math.inf if self.contradictions(problem).any() else float(self.log_density.sum())

    def impossible(self, problem: Problem) -> InputError:
        """Return the error that says why the likelihood is not finite."""
        wrong = np.argwhere(self.contradictions(problem))
        if not wrong.size:
            return InputError(
                "The likelihood of the record is too small to compute. Check the guesses."
            )
        k, j = wrong[0]
        return InputError(
            f"The model leaves no doubt of {problem.roles.effects[j]} at "
            f"t = {problem.time_of(k):g}, yet the record differs. Give the variable noise, or the "
            "column an error under `measurements`; either may be an unknown parameter."
        )


def blank_innovations(problem: Problem) -> Innovations:
    shape = problem.reading_layout.size, len(problem.roles.effects)
    given = np.zeros((*shape, 0 if problem.is_gaussian else 7))
    return Innovations(np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape), given)
