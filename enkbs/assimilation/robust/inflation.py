"""Inflation with nothing to tune: an update removes too much variance, and this puts some back.

It does so for two reasons. Members too few to whiten are correlated with each sensor by chance.
And a nonlinear drift makes errors that no Gaussian describes, which noise would otherwise cover.
Both vanish as the members grow in number, and a linear model with whitened members gets none.
"""

from enkbs.assimilation import adaptive
from enkbs.assimilation.robust.structures import Options, Work
from enkbs.kernels.jit import inline

# Both were tuned on Lorenz-96, with and without noise, on seeds from 101.
_CHANCE = 0.5
_NONLINEAR = 0.15


def relaxation(variables: int, members: int) -> float:
    """For a nonlinear model with whitened members."""
    return _NONLINEAR * variables / (members - 1)


@inline
def growth_of(options: Options, work: Work, i: int, variance: float, interval: float) -> float:
    """The share by which to raise the `variance` that an update has left variable i."""
    if variance == 0:
        return 0.0
    removed = max(work.variance[i] - variance, 0.0)
    added = work.intensity[i] * interval
    if options.adaptive_inflation:
        most = (removed + adaptive.MOST * added) / variance  # so that it cannot run away
        return min(_CHANCE * work.demand[i] / (options.members - 1), most)
    if removed > added:
        return options.relaxation * (removed - added) / work.variance[i]
    return 0.0
