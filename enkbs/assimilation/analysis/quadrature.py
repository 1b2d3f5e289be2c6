"""Bayes' rule for values y of any distribution, which measure one Gaussian quantity h:

    Z = ∫ N(h; μ, v) Π p(y | h) dh,    with the mean and the variance of that product

The integral is over z = (h − μ)/√v, in panels of Lobatto's five-point rule. The panel that differs
most from Simpson's rule is halved until none does, which finds a peak or an edge however sharp.
"""

import math
from typing import NamedTuple

from enkbs.assimilation.analysis.likelihoods import Likelihoods
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline, routine

PANELS = 256, 7  # the shape of the scratch
_LOW, _HIGH, _PEAK, _MASS, _FIRST, _SECOND, _ERROR = range(7)
_TOLERANCE = 1e-4  # for Simpson's rule; Lobatto's is then good to about 1e-5
_NODE = math.sqrt(3 / 7)
_NARROW, _STEP = 0.1, 0.01  # of the likelihood's width: over less, its logarithm is a parabola
_MAX_PEAKS = 32  # of single values, at which panels begin


class _Integrand(NamedTuple):
    first: int  # of the values
    stop: int
    mean: float  # of the prior
    spread: float


class Posterior(NamedTuple):
    log_mass: float  # ln Z
    slope: float  # of ln Z in μ; the mean of h moves by v·slope
    curvature: float  # minus the second derivative
    left: float  # the share of v, which is 1 − v·curvature


@routine
def posterior(
    values: Likelihoods,
    first: int,
    stop: int,
    mean: float,
    variance: float,
    guess: float,
    panels: Floats,
) -> Posterior:
    """Condition on the observations from `first` up to `stop`. `guess` is near the posterior's
    mean, or NaN."""
    integrand = _Integrand(first, stop, mean, math.sqrt(variance))
    precision = 0.0
    for i in range(first, stop):
        precision += 1.0 / values.peak(i)[1] ** 2
    width = 1.0 / math.sqrt(precision)
    if integrand.spread < _NARROW * width:
        # This has no error that would add up over many values which each say little.
        found = _from_parabola(values, integrand, variance, _STEP * width)
        if variance == 0 or variance * abs(found.slope) < _NARROW**2 * width * found.left:
            return found

    count = _lay_out(values, integrand, guess, panels)
    for i in range(count):
        _integrate(values, integrand, panels[i])
    while count < len(panels):
        i = _worst(panels, count)
        if i == count:
            break
        panels[count, _HIGH] = panels[i, _HIGH]
        panels[count, _LOW] = panels[i, _HIGH] = (panels[i, _LOW] + panels[i, _HIGH]) / 2
        _integrate(values, integrand, panels[i])
        _integrate(values, integrand, panels[count])
        count += 1
    return _summed(panels, count, variance)


@inline
def _from_parabola(
    values: Likelihoods, integrand: _Integrand, variance: float, step: float
) -> Posterior:
    first, stop, mean, _ = integrand
    middle = values.log_product(first, stop, mean)
    rise = values.log_product(first, stop, mean + step) - middle
    fall = middle - values.log_product(first, stop, mean - step)
    slope = (rise + fall) / (2 * step)
    curvature = (fall - rise) / step**2
    left = 1.0 / (1.0 + variance * curvature)
    log_mass = middle + 0.5 * (variance * slope * slope * left + math.log(left))
    return Posterior(log_mass, slope * left, curvature * left, left)


@inline
def _lay_out(values: Likelihoods, integrand: _Integrand, guess: float, panels: Floats) -> int:
    """Put edges across the prior, at each peak, and well beyond them all. Return the count.

    With heavy tails, each value may leave a peak of its own in the product.
    """
    first, stop, mean, spread = integrand
    count = 0 * len(panels)
    panels[0, _LOW] = -8.0
    for edge in (-5.0, -3.5, -2.0, 0.0, 2.0, 3.5, 5.0, 8.0):
        panels[count, _HIGH] = panels[count + 1, _LOW] = edge
        count += 1
    lowest, highest = 0 * count, count - 1
    for i in range(first - 1, min(stop, first + _MAX_PEAKS)):
        peak = ((guess if i < first else values.peak(i)[0]) - mean) / spread
        if not math.isfinite(peak):
            continue
        panels[lowest, _LOW] = min(panels[lowest, _LOW], peak - 8.0)
        panels[highest, _HIGH] = max(panels[highest, _HIGH], peak + 8.0)
        for n in range(count):
            if panels[n, _LOW] < peak < panels[n, _HIGH]:
                panels[count, _LOW], panels[count, _HIGH] = peak, panels[n, _HIGH]
                panels[n, _HIGH] = peak
                highest = count if n == highest else highest
                count += 1
                break
    return count


@routine
def _integrate(values: Likelihoods, integrand: _Integrand, panel: Floats) -> None:
    """Its moments are about its middle, and in units of its highest node."""
    middle = (panel[_LOW] + panel[_HIGH]) / 2
    half = (panel[_HIGH] - panel[_LOW]) / 2
    inner = _NODE * half
    a = _height(values, integrand, panel[_LOW])
    b = _height(values, integrand, middle - inner)
    c = _height(values, integrand, middle)
    d = _height(values, integrand, middle + inner)
    e = _height(values, integrand, panel[_HIGH])
    top = panel[_PEAK] = max(max(max(a, b), max(c, d)), e)
    a, b, c = math.exp(a - top), math.exp(b - top), math.exp(c - top)
    d, e = math.exp(d - top), math.exp(e - top)
    panel[_MASS] = half * (9 * (a + e) + 49 * (b + d) + 64 * c) / 90
    panel[_FIRST] = half * (9 * half * (e - a) + 49 * inner * (d - b)) / 90
    panel[_SECOND] = half * (9 * half**2 * (a + e) + 49 * inner**2 * (b + d)) / 90
    # The two rules may agree on the mass by chance, but hardly on the first moment as well.
    panel[_ERROR] = abs(panel[_MASS] - half * (a + 4 * c + e) / 3)
    panel[_ERROR] += abs(panel[_FIRST] / half - half * (e - a) / 3) / 4


@inline
def _height(values: Likelihoods, integrand: _Integrand, z: float) -> float:
    first, stop, mean, spread = integrand
    height = values.log_product(first, stop, mean + spread * z) - 0.5 * z * z
    return height if height > -1e300 else -1e300


@inline
def _top(panels: Floats, count: int) -> float:
    top = -math.inf
    for i in range(count):
        top = max(top, panels[i, _PEAK])
    return top


@inline
def _worst(panels: Floats, count: int) -> int:
    """Return the panel to halve, or `count` if all are exact enough."""
    top = _top(panels, count)
    mass = largest = 0.0
    worst = count
    for i in range(count):
        weight = math.exp(panels[i, _PEAK] - top)
        mass += weight * panels[i, _MASS]
        # A panel in a tail counts for more in the variance than in the mass.
        error = weight * panels[i, _ERROR] * min(1.0 + top - panels[i, _PEAK], 30.0) ** 2
        if error > largest:
            largest = error
            worst = i
    return worst if largest > _TOLERANCE * mass else count


@inline
def _summed(panels: Floats, count: int, variance: float) -> Posterior:
    top = _top(panels, count)
    mass = first = second = 0.0
    for i in range(count):
        weight = math.exp(panels[i, _PEAK] - top)
        middle = (panels[i, _LOW] + panels[i, _HIGH]) / 2
        mass += weight * panels[i, _MASS]
        first += weight * (panels[i, _FIRST] + middle * panels[i, _MASS])
    for i in range(count):
        offset = (panels[i, _LOW] + panels[i, _HIGH]) / 2 - first / mass
        about = panels[i, _SECOND] + offset * (2 * panels[i, _FIRST] + offset * panels[i, _MASS])
        second += math.exp(panels[i, _PEAK] - top) * about
    log_mass = top + math.log(mass / math.sqrt(2 * math.pi)) if top > -1e300 else -math.inf
    left = second / mass
    return Posterior(log_mass, first / mass / math.sqrt(variance), (1.0 - left) / variance, left)
