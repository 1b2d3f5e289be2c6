"""The means and variances of a trial run alone, to be compared with those of another."""

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.assimilation.robust.estimator import Robust
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.noise.streams import NumpyStream


def trial_moments(problem: Problem, settings: Settings, seed: int, stages: int) -> Floats:
    """Return (stage, mean or variance, time, row), for the filter and perhaps the smoother."""
    estimator = Robust(problem, settings, NumpyStream(seed))
    filtered = estimator.filter(Output(smoothing=stages > 1))
    found = {"filter": filtered.estimates}
    if stages > 1:
        found["smoother"] = estimator.smooth(filtered, Output())
    return np.array([[one[f"{key}_mean"], one[f"{key}_std"] ** 2] for key, one in found.items()])
