"""The classical Runge-Kutta method, with Zonneveld's fifth stage to estimate its error.

See Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I", section II.4.
"""

from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.drift import Drift
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add_scaled, aligned
from enkbs.kernels.simd import LANES, fma, load, store

STABLE = 2.6  # up to this step × rate, whether a mode swings or dies away


@part
class RungeKutta4(NamedTuple):
    k2: Floats
    k3: Floats
    k4: Floats
    k5: Floats
    order: int = 4

    @inline
    def step(self, drift: Drift, ensemble: Ensemble, h: float, k1: Floats, new: Floats) -> None:
        x = ensemble.state
        add_scaled(new, x, h / 2, k1)
        drift.at(ensemble, h / 2, new, self.k2)
        add_scaled(new, x, h / 2, self.k2)
        drift.at(ensemble, h / 2, new, self.k3)
        add_scaled(new, x, h, self.k3)
        drift.at(ensemble, h, new, self.k4)
        for p in range(0, x.size, LANES):
            middle = load(self.k2, 0, p) + load(self.k3, 0, p)
            mixed = fma(2.0, middle, load(k1, 0, p) + load(self.k4, 0, p))
            store(new, 0, p, fma(h / 6, mixed, load(x, 0, p)))

    @inline
    def error(self, drift: Drift, ensemble: Ensemble, h: float, k1: Floats, out: Floats) -> None:
        k2, k3, k4, k5 = self.k2, self.k3, self.k4, self.k5
        for p in range(0, out.size, LANES):
            mixed = 5 * load(k1, 0, p) + 7 * load(k2, 0, p) + 13 * load(k3, 0, p) - load(k4, 0, p)
            store(out, 0, p, fma(h / 32, mixed, load(ensemble.state, 0, p)))
        drift.at(ensemble, 0.75 * h, out, k5)
        for p in range(0, out.size, LANES):
            inner = load(k2, 0, p) + load(k3, 0, p) + load(k4, 0, p)
            store(out, 0, p, h * fma(2 / 3, load(k1, 0, p), 16 / 3 * load(k5, 0, p) - 2 * inner))


def runge_kutta4(rows: int, width: int) -> RungeKutta4:
    return RungeKutta4(*aligned(4, rows, width))
