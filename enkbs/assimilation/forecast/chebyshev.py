"""A Runge-Kutta-Chebyshev method of second order, for fields whose shortest waves die away fast.

It is explicit, and spends its stages on stability instead of accuracy. So its steps can be many
times longer than Runge-Kutta 4's, for twice the cost. See Sommeijer, Shampine and Verwer (1998).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev as Polynomial

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.drift import Drift
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add_scaled, aligned, copy_all
from enkbs.kernels.simd import LANES, fma, load, store

STABLE = 35.0, 2.5  # up to this step × rate: of decay, and of swing
_STAGES, _MIDDLE = 9, 5
_DAMPING = 5.0  # far more than is usual, since every update leaves short waves to be rid of


@part
class Chebyshev(NamedTuple):
    weights: Floats  # by stage: of the last two stages, the last drift and the first drift
    times: Floats  # by stage, as a share of the step
    check: Floats  # the weights of the middle stage and the last two in the error
    stages: Floats  # the last two, in turns, and the middle one; each less the start
    rate: Floats
    order: int = 3

    @routine
    def step(self, drift: Drift, ensemble: Ensemble, h: float, first: Floats, new: Floats) -> None:
        x, c = ensemble.state, self.times[1] * h
        for p in range(0, x.size, LANES):
            store(self.stages[0], 0, p, 0.0)
            store(self.stages[1], 0, p, c * load(first, 0, p))
        add_scaled(new, x, c, first)
        for j in range(2, _STAGES + 1):
            last, before = self.stages[(j - 1) & 1], self.stages[j & 1]
            drift.at(ensemble, self.times[j - 1] * h, new, self.rate)
            a, b = self.weights[j, 0], self.weights[j, 1]
            c, d = h * self.weights[j, 2], h * self.weights[j, 3]
            for p in range(0, x.size, LANES):
                driven = fma(c, load(self.rate, 0, p), d * load(first, 0, p))
                moved = fma(a, load(last, 0, p), fma(b, load(before, 0, p), driven))
                store(before, 0, p, moved)
                store(new, 0, p, load(x, 0, p) + moved)
            if j == _MIDDLE:
                copy_all(self.stages[2], before)

    @inline
    def error(self, drift: Drift, ensemble: Ensemble, h: float, first: Floats, out: Floats) -> None:
        """Estimate the error by a third difference of the stages. The usual estimate far overstates
        that of short waves."""
        middle, before, last = self.stages[2], self.stages[~_STAGES & 1], self.stages[_STAGES & 1]
        a, b, c = self.check[0], self.check[1], self.check[2]
        for p in range(0, out.size, LANES):
            ends = fma(b, load(before, 0, p), c * load(last, 0, p))
            store(out, 0, p, fma(a, load(middle, 0, p), ends))


def chebyshev(rows: int, width: int) -> Chebyshev:
    return Chebyshev(*_coefficients(), aligned(3, rows, width), aligned(rows, width))


@cache
def _coefficients() -> tuple[Floats, Floats, Floats]:
    """On dx/dt = λx, stage j is 1 + scale_j (T_j(at + stretch·λh) − T_j(at))."""
    at = 1 + _DAMPING / _STAGES**2
    bases = [Polynomial.basis(j) for j in range(_STAGES + 1)]
    value, *derivatives = np.array([[one.deriv(n)(at) for one in bases] for n in range(4)])
    slope, bend = derivatives[:2]
    stretch = slope[-1] / bend[-1]
    scale = np.pad(bend[2:] / slope[2:] ** 2, (2, 0), "edge")
    weights = np.zeros((_STAGES + 1, 4))
    for j in range(2, _STAGES + 1):
        ratio = 2 * scale[j] / scale[j - 1]
        held = 1 - scale[j - 1] * value[j - 1]
        weights[j] = ratio * at, -scale[j] / scale[j - 2], ratio * stretch, -held * ratio * stretch
    # By power of λh, from the first to the third, what each stage has of it.
    series = scale * np.array(derivatives) * np.cumprod(stretch / np.arange(1, 4))[:, None]
    check = np.linalg.solve(series[:, [_MIDDLE, -2, -1]], [0, 0, 1 / 6 - series[2, -1]])
    return weights, series[0], check
