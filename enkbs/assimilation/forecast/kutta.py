"""Kutta's method of third order. Its difference from the midpoint rule estimates its error.

It reads the drift three times in a step, where Runge-Kutta 4 reads it five times.
"""

from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.drift import Drift
from enkbs.base.arrays import Floats
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add_scaled, aligned
from enkbs.kernels.simd import LANES, fma, load, store

STABLE = 1.7  # up to this step × rate, whether a mode swings or dies away


@part
class Kutta3(NamedTuple):
    k2: Floats
    k3: Floats
    order: int = 3

    @inline
    def step(self, drift: Drift, ensemble: Ensemble, h: float, k1: Floats, new: Floats) -> None:
        x = ensemble.state
        add_scaled(new, x, h / 2, k1)
        drift.at(ensemble, h / 2, new, self.k2)
        for p in range(0, x.size, LANES):
            store(new, 0, p, fma(h, 2 * load(self.k2, 0, p) - load(k1, 0, p), load(x, 0, p)))
        drift.at(ensemble, h, new, self.k3)
        for p in range(0, x.size, LANES):
            mixed = fma(4.0, load(self.k2, 0, p), load(k1, 0, p) + load(self.k3, 0, p))
            store(new, 0, p, fma(h / 6, mixed, load(x, 0, p)))

    @inline
    def error(self, drift: Drift, ensemble: Ensemble, h: float, k1: Floats, out: Floats) -> None:
        for p in range(0, out.size, LANES):
            ends = load(k1, 0, p) + load(self.k3, 0, p)
            store(out, 0, p, h / 6 * fma(-2.0, load(self.k2, 0, p), ends))


def kutta3(rows: int, width: int) -> Kutta3:
    return Kutta3(*aligned(2, rows, width))
