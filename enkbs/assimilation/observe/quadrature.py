"""Bayes' rule for one value y of any distribution, whose prediction h is Gaussian:

    Z = ∫ N(h; μ, v) p(y | h) dh,    with the mean and the variance of that product

The integral is over z = (h − μ)/√v, in panels of Lobatto's five-point rule. The panel that differs
most from Simpson's rule is halved until none does, which finds a peak or an edge however sharp.
"""

import math
from typing import NamedTuple

from enkbs.base.arrays import Floats
from enkbs.kernels.calls import call_with_four
from enkbs.kernels.jit import inline, routine
from enkbs.models.distributions.family import Link

PANELS = 256, 7  # the shape of the scratch
_LOW, _HIGH, _PEAK, _MASS, _FIRST, _SECOND, _ERROR = range(7)
_TOLERANCE = 1e-4  # for Simpson's rule; Lobatto's is then good to about 1e-5
_NODE = math.sqrt(3 / 7)
_NARROW, _STEP = 0.1, 0.01  # of the likelihood's width: over less, its logarithm is a parabola
_IDENTITY, _LOG, _LOGIT = int(Link.IDENTITY), int(Link.LOG), int(Link.LOGIT)


class Value(NamedTuple):
    """One value, with the numbers of its distribution. h takes the place of one of them."""

    y: float
    link: int
    value: float
    error: float
    shape: float


class Posterior(NamedTuple):
    log_mass: float  # ln Z
    slope: float  # of ln Z in μ; the mean of h moves by v·slope
    curvature: float  # minus the second derivative
    left: float  # the share of v, which is 1 − v·curvature


@inline
def at(function: int, one: Value, h: float) -> float:
    """One of a family's functions, for a prediction h."""
    value, error = one.value, one.error
    if one.link == _IDENTITY:
        value = h
    elif one.link == _LOG:
        value = math.exp(h)
    elif one.link == _LOGIT:
        value = 1.0 / (1.0 + math.exp(-h))
    else:
        error = math.exp(h)
    return call_with_four(function, one.y, value, error, one.shape)


@inline
def likeliest(one: Value) -> tuple[float, float]:
    """About the h under which y is likeliest, and the least width of that peak."""
    if one.link == _IDENTITY:
        return one.y, one.error
    if one.link == _LOG:
        return math.log(max(one.y, 0.5)), 1.0 / math.sqrt(1.0 + one.y)
    if one.link == _LOGIT:
        odds = max(one.y, 0.5) / max(one.shape - one.y, 0.5)
        return math.log(odds), 1.0 / math.sqrt(1.0 + one.y)
    return math.log(abs(one.y - one.value)), 1.0


@routine
def posterior(function: int, one: Value, mean: float, variance: float, panels: Floats) -> Posterior:
    """For p(y | h) = exp(function)."""
    spread = math.sqrt(variance)
    centre, width = likeliest(one)
    if spread < _NARROW * width:
        # This has no error that would add up over many values which each say little.
        found = _from_parabola(function, one, mean, variance, _STEP * width)
        if variance == 0 or variance * abs(found.slope) < _NARROW**2 * width * found.left:
            return found

    peak = (centre - mean) / spread if math.isfinite(centre) else 0.0
    count = _lay_out(panels, peak)
    for i in range(count):
        _integrate(function, one, mean, spread, panels[i])
    while count < len(panels):
        i = _worst(panels, count)
        if i == count:
            break
        panels[count, _HIGH] = panels[i, _HIGH]
        panels[count, _LOW] = panels[i, _HIGH] = (panels[i, _LOW] + panels[i, _HIGH]) / 2
        _integrate(function, one, mean, spread, panels[i])
        _integrate(function, one, mean, spread, panels[count])
        count += 1
    return _summed(panels, count, variance)


@inline
def _from_parabola(
    function: int, one: Value, mean: float, variance: float, step: float
) -> Posterior:
    middle = at(function, one, mean)
    rise = at(function, one, mean + step) - middle
    fall = middle - at(function, one, mean - step)
    slope = (rise + fall) / (2 * step)
    curvature = (fall - rise) / step**2
    left = 1.0 / (1.0 + variance * curvature)
    log_mass = middle + 0.5 * (variance * slope * slope * left + math.log(left))
    return Posterior(log_mass, slope * left, curvature * left, left)


@inline
def _lay_out(panels: Floats, peak: float) -> int:
    """Edges across the prior, at the likelihood's peak, and well beyond both. Return the count."""
    panels[0, _LOW] = min(peak, 0.0) - 8.0
    count = 0 * len(panels)
    for edge in (-5.0, -3.5, -2.0, 0.0, 2.0, 3.5, 5.0, max(peak, 0.0) + 8.0):
        if panels[count, _LOW] < peak < edge:
            panels[count, _HIGH] = panels[count + 1, _LOW] = peak
            count += 1
        panels[count, _HIGH] = panels[count + 1, _LOW] = edge
        count += 1
    return count


@routine
def _integrate(function: int, one: Value, mean: float, spread: float, panel: Floats) -> None:
    """Its moments are about its middle, and in units of its highest node."""
    middle = (panel[_LOW] + panel[_HIGH]) / 2
    half = (panel[_HIGH] - panel[_LOW]) / 2
    inner = _NODE * half
    a = _height(function, one, mean, spread, panel[_LOW])
    b = _height(function, one, mean, spread, middle - inner)
    c = _height(function, one, mean, spread, middle)
    d = _height(function, one, mean, spread, middle + inner)
    e = _height(function, one, mean, spread, panel[_HIGH])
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
def _height(function: int, one: Value, mean: float, spread: float, z: float) -> float:
    height = at(function, one, mean + spread * z) - 0.5 * z * z
    return height if height > -1e300 else -1e300


@inline
def _top(panels: Floats, count: int) -> float:
    top = -math.inf
    for i in range(count):
        top = max(top, panels[i, _PEAK])
    return top


@inline
def _worst(panels: Floats, count: int) -> int:
    """The panel to halve, or `count` if all are exact enough."""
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
