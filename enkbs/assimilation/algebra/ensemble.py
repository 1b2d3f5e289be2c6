"""The ensemble, which is all that the forecast, the analysis and the smoother share."""

import math
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Counts, Floats, Matrix, RowNumbers, Vector
from enkbs.kernels.centring import centre_all
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, clip, dot_pairs, member_mask, recompose
from enkbs.kernels.simd import LANES, load_four, padded, store_four
from enkbs.models.model import Model

ROUNDING = 1e-13  # of a variable's value: a smaller spread or change may be rounding alone


@part
class Ensemble(NamedTuple):
    """It holds the members, and also their means and anomalies, as (row, padded member).

    An update works on an augmented state. Its rows are the variables, then the predicted values
    that are more than a variable, then the lagged rows that a smoother needs from the time before.
    Each group, and each array by variable, is padded to a multiple of four.
    """

    members: int
    variables: int
    state: Matrix  # the variables, then the inputs
    time: Vector  # one number: the time that the members have reached
    window: Vector  # the earliest and the latest time at which the drift and the noise are read
    mask: Matrix
    limits: Matrix  # (2, variable)
    bounded: RowNumbers
    memories: RowNumbers  # the first and the last row of each delay's memory, in turn

    means: Vector  # by augmented row
    anomalies: Matrix
    variance: Vector  # of all but the lagged rows, as last measured
    lagged: Counts  # one number: how many lagged rows are in use

    intensity: Vector  # by variable, the variance that noise adds in unit time
    deferred: Vector  # the variance of noise that was not drawn, which the next update allows for
    retained: Vector  # the share of the variance that the last update left
    nonlinear: Vector  # one number: 1 once the model is known not to be linear, and 0 until then

    @inline
    def first_lagged(self) -> int:
        return self.variance.size

    @inline
    def model_time(self, offset: float) -> float:
        """Return the time for the equations, kept clear of the jumps at the window's two ends."""
        return min(max(self.time[0] + offset, self.window[0]), self.window[1])

    @routine
    def measure(self) -> bool:
        """Find the means, anomalies and variances of the variables. Return False unless finite."""
        size = self.variables
        centre_all(
            self.anomalies, self.state, size, self.mask, self.members, self.means, self.variance
        )
        check = 0.0
        for i in range(size):
            check += self.variance[i]
        return math.isfinite(check)

    @inline
    def note_retained(self) -> None:
        """Record the share of each variance that the analysis has left in the anomalies."""
        per_member = 1.0 / (self.members - 1)
        for i in range(0, self.variables, LANES):
            four = i, i + 1, i + 2, i + 3
            after = dot_pairs(self.anomalies, four, self.anomalies, four) * per_member
            store_four(self.retained, i, min(1.0, after / load_four(self.variance, i)))

    @inline
    def recompose(self) -> None:
        """Set the members from their means and anomalies."""
        for i in range(self.variables):
            recompose(self.state, i, self.means[i], self.anomalies, i, self.members)

    @inline
    def confine(self, state: Floats) -> None:
        """Keep these rows, which are laid out as the members are, within the bounds."""
        for i in self.bounded:
            clip(state, i, self.limits[0, i], self.limits[1, i])


def first_lagged(variables: int, predictions: int) -> int:
    """Return how many rows of the augmented state come before the lagged ones."""
    return padded(variables) + (padded(predictions) if predictions else 0)


def blank_ensemble(model: Model, members: int, predictions: int, lagged: int) -> Ensemble:
    size = model.size
    measured = first_lagged(size, predictions)
    rows = padded(measured + lagged) + LANES  # a block of four may begin at any row
    return Ensemble(
        members=members,
        variables=size,
        state=aligned(size + len(model.inputs), padded(members)),
        time=np.zeros(1),
        window=np.array([-np.inf, np.inf]),
        mask=member_mask(members),
        limits=model.limits,
        bounded=model.rows(model.bounds),
        memories=model.rows([name for ends in model.memories for name in ends]),
        means=aligned(rows),
        anomalies=aligned(rows, padded(members)),
        variance=np.zeros(measured),
        lagged=np.zeros(1, np.int64),
        intensity=np.zeros(measured),
        deferred=np.zeros(measured),
        retained=np.ones(padded(size)),
        nonlinear=np.zeros(1),
    )
