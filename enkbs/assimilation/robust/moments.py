"""The filter's means and variances alone, for a trial run to be compared with another."""

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.assimilation.robust.estimator import Robust
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.noise.streams import NumpyStream


def filter_moments(problem: Problem, settings: Settings, seed: int, smoothing: bool) -> Floats:
    """With `smoothing` as in the user's run, nothing more is compiled."""
    estimator = Robust(problem, settings, NumpyStream(seed))
    found = estimator.filter(Output(smoothing=smoothing)).estimates
    return np.array([found["filter_mean"].values, found["filter_std"].values ** 2])
