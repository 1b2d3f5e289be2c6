"""Test the process noise that discovery holds fixed, since false terms make up for a wrong one."""

import math
from collections.abc import Sequence

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.discovery.by_likelihood import Found
from enkbs.discovery.candidates import Candidates, noise_name
from enkbs.errors import EnkbsError
from enkbs.fitting.annealing import subsampled
from enkbs.fitting.search import Effort, twin_optimiser
from enkbs.fitting.uncertainty import uncertainty

_FALSE_ALARM = 1e-4
_FACTOR = 1.15  # a noise that is off by a smaller factor does no harm
_ERRORS = 2.0  # a noise is singled out if it is off by so many standard errors


def wrong_noises(
    problems: Sequence[Problem], candidates: Candidates, found: Found, effort: Effort
) -> list[str]:
    """Return the variables whose noise a likelihood-ratio test rejects, given the chosen terms."""
    from scipy.special import chdtri

    if not candidates.held:
        return []
    freed = Candidates(
        subsampled(problems), candidates.library, candidates.constraints, candidates.held
    )
    fitted = dict(zip(candidates.names, found.fit.optimum.point.values, strict=True))
    values = np.array([fitted.get(name, freed.model.parameters[name]) for name in freed.names])
    space = freed.space(found.dropped)
    optimiser = twin_optimiser(freed.problems, effort)
    enough = chdtri(len(candidates.held), _FALSE_ALARM) / 2
    try:
        start = optimiser.start(space, values, found.fit.optimum.point.extra)
        before = optimiser.maximise(
            space.holding(~np.isin(freed.names, candidates.names)), start, 1.0
        )
        after = optimiser.maximise(space, before.point, enough / 10, 20)
    except EnkbsError:
        return []
    if after.point.log_posterior < before.point.log_posterior + enough:
        return []
    at = [freed.names.index(noise_name(name)) for name in candidates.held]
    errors = uncertainty(space, after.point.values, after.derivatives).std_error[at]
    held, wanted = values[at], after.point.values[at]
    far = np.abs(np.log(wanted / held)) > math.log(_FACTOR)
    sure = far & (np.abs(wanted - held) > _ERRORS * errors)
    return np.array(candidates.held)[sure if sure.any() else far].tolist()
