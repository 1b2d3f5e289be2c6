"""What the kernels are given, and what they work in. Rows are (row, padded member)."""

from typing import Any, NamedTuple

import numpy as np

from enkbs.assimilation.algebra.localization import Blocks
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.kernels.references import by_reference
from enkbs.models.fields import Call

# Why a run stopped.
DRIFT_FAILED = 1
TOO_MANY_STEPS = 2
SENSOR_FAILED = 3

CONTROL = np.dtype(
    [
        ("step", "f8"),  # between two kicks of noise, as last found enough
        ("stride", "f8"),  # of the Runge-Kutta method, likewise
        ("hop", "f8"),  # the longest that is worth a try
        ("inflation", "f8"),  # the factor on the variance at this point, beyond what noise adds
        ("narrowed", "f8"),  # the shares of variance that updates have removed since a redraw
        ("cursor", "i8"),  # how many strides have been recorded or followed
        ("kicked", "i8"),  # whether this interval has had any noise yet
        ("random", "u8"),  # the generator's state
        ("time", "f8"),  # how far the members have come
        ("earlier", "i8"),  # how many rows of the point before are taken along
        ("failure", "i8"),
        ("culprit", "i8"),  # the sensor that failed
    ]
)


@by_reference
class Dynamics(NamedTuple):
    drift: Call
    noise: Call  # its address is 0 if the noise is constant
    root: Floats  # the constant noise as (variable, 1) or (variable, variable); else its shape
    positive: Flags  # by variable: whether a sensor on a log scale implies that it is
    extra: Floats  # by variable, more noise: relative if it is positive, else for `noise` to gain
    noisy: Integers  # the variables that may have noise
    limits: Floats  # (2, variable)
    bounded: Integers
    guided: Integers  # the rows that follow a column: inputs, and variables conditioned on
    held: Flags  # by guided row, whether it keeps its value between the record's times


@by_reference
class Sensors(NamedTuple):
    """The columns that update the members. One that is simply a variable reads that row."""

    row: Integers  # of the anomalies, where the prediction of each stands
    pinned: Integers  # the variable that each gives exactly, or -1
    variance: Floats  # R, where it is constant
    log: Flags
    wrap: Floats
    derived: Integers  # the sensors whose predictions are the rows of `value`
    value: Call
    varying: Integers  # the sensors whose errors are the rows of `error`
    error: Call
    reach: Blocks  # by sensor, the rows of the anomalies that it moves, with the taper C


@by_reference
class Timeline(NamedTuple):
    time: Floats
    values: Floats  # (time, sensor), on each sensor's scale; NaN where missing
    guides: Floats  # (time, guided row)


@by_reference
class Options(NamedTuple):
    members: int
    key: np.uint64
    carried: Integers  # the variables that are estimated
    substeps: int  # 0 to choose them
    tolerance: float  # the share of a variance that chosen steps may miss
    whiten: bool
    mirrored: bool  # normals come in opposite pairs, and a redraw follows every update
    localized: bool
    horizon: float  # how long before an exact value its noise is withheld; 0 for never
    log_inflation: float  # ln δ²
    inflation_rate: float
    centred_noise: bool
    cautious_gain: bool
    adaptive_inflation: bool
    relaxation: float  # see inflation.py


@by_reference
class Work(NamedTuple):
    # These last from one point to the next, and make a checkpoint.
    state: Floats  # the variables, then the inputs
    control: Any  # one record of CONTROL
    memory: Floats  # by variable, the time over which an error of integration adds up
    withheld: Floats  # by variable, the variance of noise that was not drawn
    surprise: Floats  # by sensor, what adaptive inflation remembers

    # The ensemble as means and anomalies: the variables, the derived predictions, and `earlier`.
    # Each of the three is padded to a multiple of four rows.
    means: Floats
    anomalies: Floats
    variance: Floats  # of all but the earlier rows, before an update
    intensity: Floats  # by variable, the variance that noise adds in unit time

    rates: Floats  # (stage, row, member)
    stage: Floats
    start: Floats  # the state at the start of the interval
    start_withheld: Floats
    slopes: Floats  # of the guided rows
    following: Flags  # by row, whether it is guided over this interval
    linear: Floats  # by variable: 1, or 0 if its anomalies are those of its logarithm
    factors: Floats  # by variable, on its anomalies after an update
    due: Floats  # by variable, the time of its next exact value
    amplitude: Floats  # the noise, where it varies
    response: Floats  # what the drift makes of the last kick in half a step
    missed: Floats  # like `variance`: an estimate of what single kicks would miss
    misread: Floats  # by variable, the same for a noise that changes within a step
    slipped: Floats  # by row, the squared errors of this interval's hops
    allowance: Floats  # by variable, the error of integration in unit time, over its spread
    readings: Floats  # the output of a sensor's field
    errors: Floats  # by sensor, R
    demand: Floats  # by row of the anomalies, for inflation
    detached: Floats  # what the earlier rows shared with the noise by chance
    detached_covariance: Floats
    shared: Floats  # by earlier row, a covariance
    root: Floats  # as on the tape, for when there is none

    # For whitening.
    basis: Floats
    fresh: Floats  # a new basis
    offsets: Floats  # by row of a basis, the mean that it had
    squares: Floats  # and the variance
    loadings: Floats
    pivots: Integers

    spare: Floats
    mask: Floats


@by_reference
class Report(NamedTuple):
    """What the filter finds, by time of the record. Without any times, it is not kept."""

    residual: Floats  # e, (time, sensor)
    variance: Floats  # s; 0 where the model leaves no doubt
    step_error: Floats  # the share of a variance that the steps to this time missed


@by_reference
class Course(NamedTuple):
    """Every choice that a run made. Runs that follow one course depend smoothly on parameters."""

    given: bool  # to be followed, and not chosen
    steps: Integers  # by time of the record
    hopped: Flags
    redrawn: Flags
    strides: Floats  # in turn, as far as there is room
    limit: int  # a run that would take more strides fails; −1 for no limit


@by_reference
class Tape(NamedTuple):
    """By point of a segment. An array with no points is not recorded.

    Without localization, the members are x = mean + root·η, with η of mean 0 and covariance I.
    Given the record up to the next point, η = shift + gain·η_next + a residual.
    """

    mean: Floats  # (point, carried)
    variance: Floats
    withheld: Floats
    inflation: Floats  # (point,)
    members: Floats  # (point, carried, member)
    earlier: Floats  # the residuals; with localization, the members after the next update
    root: Floats  # (point, carried, padded η)
    shift: Floats  # (point, η)
    gain: Floats  # (point, η, padded η)
    scatter: Floats  # the covariance of the residual, like `gain`
