"""What noise does in one step, if the drift is linear over the distance that the noise moves.

It adds the covariance Q(h) = ∫₀ʰ exp(Js) G Gᵀ exp(Jᵀs) ds, for the noise's root G. That is found
from a short step of the trapezoidal rule, whose stationary covariance is exact, by doubling:

    Q(2h) = Q(h) + Φ(h) Q(h) Φ(h)ᵀ,    Φ(2h) = Φ(h)²

A curved drift also moves the mean, by its average under the mean Q̄ of Q(s) over the step:

    2 Q̄(2h) = Q̄(h) + Q(h) + Φ(h) Q̄(h) Φ(h)ᵀ
"""

import math
from typing import NamedTuple

from enkbs.assimilation.algebra.batched import cholesky, multiply
from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.drift import Drift
from enkbs.assimilation.forecast.jacobian import Jacobian, blank_jacobian
from enkbs.assimilation.forecast.noise import Noise
from enkbs.base.arrays import Floats
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import (
    add,
    add_product,
    add_scaled,
    aligned,
    copy,
    copy_all,
    dot,
    fill,
    scale,
)
from enkbs.kernels.simd import LANES, if_positive, load, store

_FEWEST_DOUBLINGS = 6  # these leave an error of 3e-5 in Φ
_DAMPING = 30.0  # n steps leave exp(−4n²/(hλ)) of a fast mode, so n² must be some times hλ
_GAMMA = 1 - 1 / math.sqrt(2)


@part
class LinearNoise(NamedTuple):
    jacobian: Jacobian
    transition: Floats  # Φ; these five are as in `batched`
    covariance: Floats
    average: Floats  # Q̄
    root: Floats
    spare: Floats
    shift: Floats  # of the mean, by the drift's curvature; these four are like the state
    move: Floats
    trial: Floats
    rate: Floats

    @routine
    def prepare(
        self, watch: Watch, drift: Drift, ensemble: Ensemble, noise: Noise, h: float, rate: Floats
    ) -> None:
        """Find `root` and `shift` for a step of h, from the members halfway through it.

        The noise must hold a row of normals for each variable.
        """
        n = self.jacobian.size
        self.jacobian.compute(drift, ensemble, h, rate)
        enough = _DAMPING * h * self.jacobian.fastest()
        wanted = math.log2(enough) / 2 if 1 < enough < 1e30 else 0.0
        doublings = max(math.ceil(wanted), _FEWEST_DOUBLINGS)
        self._short_step(ensemble, noise, h / (1 << doublings))
        add_scaled(self.average, self.covariance, -0.5, self.covariance)
        for _ in range(doublings):
            if watch.interrupted(n * self.root.size):
                return
            self._double()
        cholesky(self.root, self.average, n)
        self._curvature(drift, ensemble, noise, rate)
        cholesky(self.root, self.covariance, n)
        self.jacobian.factorise(1 / (_GAMMA * h))
        self.accumulate(self.shift, h)

    @inline
    def increment(self, noise: Noise, out: Floats, variables: int) -> None:
        """out = root @ the noise's normals"""
        normals, first = noise.normals, noise.first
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

    @routine
    def slow_part(self, vector: Floats, h: float, out: Floats) -> None:
        """A mode that decays at the rate λ is divided by 1 + γλh."""
        copy_all(out, vector)
        self.jacobian.solve(out)
        for i in range(len(out)):
            scale(out, i, 1 / (_GAMMA * h))

    @inline
    def _short_step(self, ensemble: Ensemble, noise: Noise, h: float) -> None:
        """With M = (2I/h − J)⁻¹: Q = 4 M G Gᵀ Mᵀ / h and Φ = 4M/h − I."""
        n = self.jacobian.size
        noise.write_root(ensemble, self.root, n)
        multiply(self.covariance, self.root, self.root, n, True)
        self.jacobian.factorise(2 / h)
        for j in range(n):
            for i in range(n):
                fill(self.trial, i, 1.0 if i == j else 0.0)
            self.jacobian.solve(self.trial)
            for i in range(n):
                copy(self.transition, i * n + j, self.trial, i)
        self._carry(self.covariance)
        for entry in range(n * n):
            copy(self.covariance, entry, self.root, entry)
            scale(self.covariance, entry, 4 / h)
            scale(self.transition, entry, 4 / h)
        fill(self.trial, 0, 1.0)
        for i in range(n):
            add(self.transition, i * n + i, -1.0, self.trial, 0)

    @inline
    def _double(self) -> None:
        self._carry(self.average)
        add_scaled(self.average, self.average, 1.0, self.root)
        add_scaled(self.average, self.average, 1.0, self.covariance)
        add_scaled(self.average, self.average, -0.5, self.average)
        self._carry(self.covariance)
        add_scaled(self.covariance, self.covariance, 1.0, self.root)
        multiply(self.spare, self.transition, self.transition, self.jacobian.size, False)
        copy_all(self.transition, self.spare)

    @inline
    def _carry(self, covariance: Floats) -> None:
        """root = transition @ covariance @ transitionᵀ"""
        multiply(self.spare, self.transition, covariance, self.jacobian.size, False)
        multiply(self.root, self.spare, self.transition, self.jacobian.size, True)

    @inline
    def _curvature(self, drift: Drift, ensemble: Ensemble, noise: Noise, rate: Floats) -> None:
        """Find the mean change of the drift under `root`, by a Gauss-Hermite rule on each axis.

        That is biased unless the drift is a polynomial, so a sample corrects the members' mean.
        """
        n, size, move = self.jacobian.size, ensemble.variables, self.move
        for i in range(n):
            fill(self.shift, i, 0.0)
        for j in range(size):
            for i in range(size):
                fill(move, i, 0.0)
                if i >= j:
                    copy(move, i, self.root, i * n + j)
            self._even_part(drift, ensemble, math.sqrt(3), rate)
            add_scaled(self.shift, self.shift, 1 / 3, move)
        self.increment(noise, move, size)
        self._even_part(drift, ensemble, math.sqrt(ensemble.members / (ensemble.members - 1)), rate)
        add_scaled(move, move, -1.0, self.shift)
        for i in range(size):
            fill(move, i, dot(move, i, ensemble.mask, 0) / ensemble.members)
        add_scaled(self.shift, self.shift, 1.0, move)

    @routine
    def _even_part(self, drift: Drift, ensemble: Ensemble, factor: float, rate: Floats) -> None:
        """Replace `move` by the mean change of the drift at ±factor·move, where that is defined."""
        move = self.move
        add_scaled(self.trial, ensemble.state, factor, move)
        drift.now(ensemble, self.trial, self.rate)
        add_scaled(self.trial, ensemble.state, -factor, move)
        drift.now(ensemble, self.trial, move)
        for p in range(0, move.size, LANES):
            change = 0.5 * (load(move, 0, p) + load(self.rate, 0, p)) - load(rate, 0, p)
            store(move, 0, p, if_positive(1e300 - change * change, change))


def linear_noise(rows: int, width: int) -> LinearNoise:
    matrices = aligned(5, rows * rows, width)
    return LinearNoise(blank_jacobian(rows, width), *matrices, *aligned(4, rows, width))
