"""The particle filter's likelihood of some records. It is unbiased, but noisy."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from enkbs.assimilation.particles.cloud import Cloud, Options, with_cloud
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.errors import DivergenceError


def log_likelihood(
    problems: Sequence[Problem], values: Mapping[str, float], options: Options
) -> float:
    """−inf where no particle gets through."""
    model = problems[0].model.with_parameters(**values)
    total = 0.0
    for number, problem in enumerate(problems):
        own = options._replace(key=(options.key * len(problems) + number) % 2**64)
        try:
            total += with_cloud(Cloud.run, problem.with_model(model), own)
        except DivergenceError:
            return -math.inf
    return total


def places(problems: Sequence[Problem], values: Mapping[str, float], options: Options) -> Floats:
    """Return each observation's quantile as a standard normal; NaN if it is exact or missing."""

    def placed(cloud: Cloud) -> Floats:
        cloud.run()
        return cloud.places_at_rows().ravel()

    model = problems[0].model.with_parameters(**values)
    options = options._replace(placing=True)
    return np.concatenate([with_cloud(placed, one.with_model(model), options) for one in problems])
