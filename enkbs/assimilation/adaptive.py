"""Local answers to the innovations: inflation with nothing to sweep, and a cautious taper.

At each step an observed variable j removes the share s_j = τ P_hh / (Γ + τ P_hh) of the variance
of what it sees. Chance correlations, of size 1/(m − 1), let it remove variance that it should
not, and inflation puts that back.

A few neighbours can still lock onto the wrong state. Their innovations are then so large that the
gain drags others after them, and the error travels. While an innovation is biased, its gain is
therefore damped and the inflation around it raised.

Everything is relative to the filter's own rates, so there are no units, and it all vanishes as m
grows. The constants were tuned on Lorenz-96.
"""

import math

from enkbs.assimilation.algebra.localization import Pattern
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline

MEMORY = 4.0  # in the times over which an observed variable corrects the filter
TOLERATED = 4.0  # z², so two standard deviations
RESPONSE = 0.2
MOST = 20.0  # times the variance that a variable's own noise adds; a wrong model cannot run away
BIAS, DEMAND = 0, 1  # the columns of `surprise`: z, and the demand for inflation


@inline
def remember(surprise: Floats, j: int, innovation: float, share: float) -> float:
    """Update z, a sum of recent innovations that is standard normal on track. Return its excess."""
    keep = 1.0 - share / MEMORY
    z = keep * surprise[j, BIAS] + math.sqrt(1.0 - keep * keep) * innovation
    excess = max(z * z - TOLERATED, 0.0)
    surprise[j, BIAS] = z
    surprise[j, DEMAND] = share * (1.0 + RESPONSE * excess)
    return excess


@inline
def growth(
    surprise: Floats, taper: Pattern, i: int, members: int, variance: float, added: float
) -> float:
    """The share by which to raise the variance of hidden variable i, to which noise has `added`."""
    demand = weight = 0.0
    for entry in range(taper.starts[i], taper.starts[i + 1]):
        demand += taper.weights[entry] * surprise[taper.columns[entry], DEMAND]
        weight += taper.weights[entry]
    most = MOST * added / (variance + added) if added > 0 else 0.0
    return min(demand / (max(weight, 1.0) * (members - 1)), most)
