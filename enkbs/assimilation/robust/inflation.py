"""Inflation with nothing to tune: an update removes too much variance, and this puts some back.

It does so for two reasons. Members too few to whiten are correlated with each sensor by chance.
And a nonlinear drift makes errors that no Gaussian describes, which noise would otherwise cover.
Both vanish as the members grow in number, and a linear model with whitened members gets none.
"""

from enkbs.assimilation import adaptive
from enkbs.assimilation.robust.structures import Options
from enkbs.kernels.jit import inline
from enkbs.kernels.simd import Pack, if_positive

# Both were tuned on Lorenz-96, with and without noise, on seeds from 101.
_CHANCE = 0.5
_NONLINEAR = 0.15


def relaxation(variables: int, members: int) -> float:
    """For a nonlinear model with whitened members."""
    return _NONLINEAR * variables / (members - 1)


@inline
def growth_of(options: Options, before: Pack, after: Pack, added: Pack, demand: Pack) -> Pack:
    """The share by which to raise variances that an update took from `before` to `after`.

    Noise has `added` so much over the interval. All are of four variables.
    """
    removed = max(0.0, before - after)
    if options.adaptive_inflation:
        most = (removed + adaptive.MOST * added) / after  # so that it cannot run away
        growth = min(demand * (_CHANCE / (options.members - 1)), most)
    else:
        growth = max(0.0, options.relaxation * (removed - added) / before)
    return if_positive(after, growth)
