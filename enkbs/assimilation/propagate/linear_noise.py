"""What noise does in one step, if the drift is linear over the distance that the noise moves.

It adds the covariance Q(h) = ∫₀ʰ exp(Js) G Gᵀ exp(Jᵀs) ds, for the noise's root G. That is found
from a short step of the trapezoidal rule, whose stationary covariance is exact, by doubling:

    Q(2h) = Q(h) + Φ(h) Q(h) Φ(h)ᵀ,    Φ(2h) = Φ(h)²
"""

import math
from typing import NamedTuple

from enkbs.assimilation.algebra.batched import cholesky, multiply
from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.propagate.drift import Drift
from enkbs.assimilation.propagate.jacobian import Jacobian, blank_jacobian
from enkbs.assimilation.propagate.noise import Noise
from enkbs.base.arrays import Floats
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, add_product, add_scaled, aligned, copy, copy_all, fill, scale
from enkbs.kernels.simd import LANES, if_positive, load, store

_FEWEST_DOUBLINGS = 6  # these leave an error of 3e-5 in Φ
_DAMPING = 30.0  # n steps leave exp(−4n²/(hλ)) of a fast mode, so n² must be some times hλ
_GAMMA = 1 - 1 / math.sqrt(2)


@part
class LinearNoise(NamedTuple):
    jacobian: Jacobian
    transition: Floats  # Φ; these four are as in `batched`
    covariance: Floats
    root: Floats
    spare: Floats
    shift: Floats  # of the mean, by the drift's curvature; these three are like the state
    trial: Floats
    rate: Floats

    @routine
    def prepare(
        self, watch: Watch, drift: Drift, ensemble: Ensemble, noise: Noise, h: float, rate: Floats
    ) -> None:
        """Find `root` and `shift` for a step of h, from the members halfway through it."""
        n = self.jacobian.size
        self.jacobian.compute(drift, ensemble, h, rate)
        enough = _DAMPING * h * self.jacobian.fastest()
        wanted = math.log2(enough) / 2 if 1 < enough < 1e30 else 0.0
        doublings = max(math.ceil(wanted), _FEWEST_DOUBLINGS)
        self._short_step(drift, ensemble, noise, h / (1 << doublings))
        for number in range(doublings):
            if watch.interrupted(n * self.root.size):
                return
            if number == doublings - 1:
                cholesky(self.root, self.covariance, n)
                self._curvature(drift, ensemble, rate)
            self._carry()
            add_scaled(self.covariance, self.covariance, 1.0, self.root)
            multiply(self.spare, self.transition, self.transition, n, False)
            copy_all(self.transition, self.spare)
        cholesky(self.root, self.covariance, n)
        self.jacobian.factorise(1 / (_GAMMA * h))
        self.accumulate(self.shift, h)

    @inline
    def increment(self, normals: Floats, first: int, out: Floats, variables: int) -> None:
        """out = root @ normals[first:]"""
        for i in range(variables):
            fill(out, i, 0.0)
            for j in range(i + 1):
                add_product(out, i, self.root, i * len(out) + j, normals, first + j)

    @routine
    def accumulate(self, forcing: Floats, h: float) -> None:
        """Replace a constant forcing by its effect over the step, to second order and at rest."""
        self.jacobian.solve(forcing)
        copy_all(self.trial, forcing)
        self.jacobian.solve(self.trial)
        add_scaled(forcing, forcing, (1 - _GAMMA) / (_GAMMA**2 * h), self.trial)

    @inline
    def _short_step(self, drift: Drift, ensemble: Ensemble, noise: Noise, h: float) -> None:
        """With M = (2I/h − J)⁻¹: Q = 4 M G Gᵀ Mᵀ / h and Φ = 4M/h − I."""
        n = self.jacobian.size
        noise.write_root(drift, ensemble, self.root, n)
        multiply(self.covariance, self.root, self.root, n, True)
        self.jacobian.factorise(2 / h)
        for j in range(n):
            for i in range(n):
                fill(self.trial, i, 1.0 if i == j else 0.0)
            self.jacobian.solve(self.trial)
            for i in range(n):
                copy(self.transition, i * n + j, self.trial, i)
        self._carry()
        for entry in range(n * n):
            copy(self.covariance, entry, self.root, entry)
            scale(self.covariance, entry, 4 / h)
            scale(self.transition, entry, 4 / h)
        fill(self.trial, 0, 1.0)
        for i in range(n):
            add(self.transition, i * n + i, -1.0, self.trial, 0)

    @inline
    def _carry(self) -> None:
        """root = transition @ covariance @ transitionᵀ"""
        multiply(self.spare, self.transition, self.covariance, self.jacobian.size, False)
        multiply(self.root, self.spare, self.transition, self.jacobian.size, True)

    @inline
    def _curvature(self, drift: Drift, ensemble: Ensemble, rate: Floats) -> None:
        """The mean change of the drift under the noise, by a Gauss-Hermite rule on each axis."""
        n = self.jacobian.size
        for i in range(n):
            fill(self.shift, i, 0.0)
        for j in range(ensemble.variables):
            for side in range(-1, 2, 2):
                copy_all(self.trial, ensemble.state)
                for i in range(j, n):
                    add(self.trial, i, side * math.sqrt(3), self.root, i * n + j)
                drift.now(ensemble, self.trial, self.rate)
                add_scaled(self.rate, self.rate, -1.0, rate)
                add_scaled(self.shift, self.shift, 1 / 6, self.rate)
        for p in range(0, self.shift.size, LANES):  # no member need go where it is not defined
            shift = load(self.shift, 0, p)
            store(self.shift, 0, p, if_positive(1e300 - shift * shift, shift))


def linear_noise(rows: int, width: int) -> LinearNoise:
    matrices = aligned(4, rows * rows, width)
    return LinearNoise(blank_jacobian(rows, width), *matrices, *aligned(3, rows, width))
