"""Each member's Jacobian J of the drift, by differences, and linear systems in it."""

import math
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.batched import factorise, solve, subtract_product
from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.drift import Drift
from enkbs.base.arrays import Flags, Floats
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, aligned, copy, copy_all, dot, fill, subtract
from enkbs.kernels.simd import load, packs, store

# A difference is these shares of a variable's value, its spread, and its move in the step.
_OF_VALUE, _OF_SPREAD, _OF_MOVE = 1e-7, 1e-6, 1e-10


@part
class Jacobian(NamedTuple):
    """Its rows are all those of the state, so inputs need no special care."""

    size: int
    matrix: Floats  # as in `batched`; an entry that is 0 for every member is not written
    nonzero: Flags
    factors: Floats
    filled: Flags  # the same for the factors
    moved: Floats  # a state
    rate: Floats  # its drift

    @routine
    def compute(self, drift: Drift, ensemble: Ensemble, h: float, rate: Floats) -> None:
        """Compute the Jacobian at each member, whose drift is `rate`, for a step of h."""
        state, moved, n = ensemble.state, self.moved, self.size
        copy_all(moved, state)
        for j in range(n):
            spread = math.sqrt(ensemble.variance[j]) if j < ensemble.variables else 0.0
            low = ensemble.limits[0, j] if j < ensemble.variables else -math.inf
            high = ensemble.limits[1, j] if j < ensemble.variables else math.inf
            for member in range(state.shape[1]):
                x = state[j, member]
                shift = _OF_VALUE * abs(x) + _OF_SPREAD * spread
                shift += _OF_MOVE * h * abs(rate[j, member]) + 1e-100
                moved[j, member] = x + shift if x + shift <= high else x - shift
                # Past a bound, the drift no longer changes with the variable.
                if x == (low if rate[j, member] < 0 else high) and rate[j, member] != 0:
                    moved[j, member] = x
            drift.now(ensemble, moved, self.rate)
            for member in range(state.shape[1]):
                shift = moved[j, member] - state[j, member]
                moved[j, member] = shift if shift != 0 else 1.0
            for i in range(n):
                subtract(self.rate, i, self.rate, i, rate, i)
                self.nonzero[i, j] = i == j or dot(self.rate, i, self.rate, i) != 0
                if self.nonzero[i, j]:
                    for p in packs(state):
                        store(self.matrix, i * n + j, p, load(self.rate, i, p) / load(moved, j, p))
            copy(moved, j, state, j)

    @routine
    def factorise(self, shift: float) -> None:
        """Prepare to solve with shift·I − J."""
        n = self.size
        for i in range(n):
            for j in range(n):
                self.filled[i, j] = self.nonzero[i, j]
                diagonal = shift if i == j else 0.0
                if self.nonzero[i, j]:
                    fill(self.factors, i * n + j, diagonal)
                    add(self.factors, i * n + j, -1.0, self.matrix, i * n + j)
        factorise(self.factors, self.filled)

    @inline
    def solve(self, b: Floats) -> None:
        solve(self.factors, self.filled, b)

    @inline
    def subtract_times(self, vector: Floats, out: Floats) -> None:
        """out −= J @ vector"""
        for i in range(self.size):
            for j in range(self.size):
                if self.nonzero[i, j]:
                    subtract_product(out, i, self.matrix, i * self.size + j, vector, j)

    @inline
    def fastest(self) -> float:
        """About the largest size of an eigenvalue, whatever the units."""
        n = self.size
        squares = 0.0
        for i in range(n):
            for j in range(n):
                if self.nonzero[i, j] and self.nonzero[j, i]:
                    squares += abs(dot(self.matrix, i * n + j, self.matrix, j * n + i))
        return math.sqrt(squares)


def blank_jacobian(rows: int, width: int) -> Jacobian:
    matrix, factors = aligned(2, rows * rows, width)
    nonzero, filled = np.zeros((2, rows, rows), bool)
    return Jacobian(rows, matrix, nonzero, factors, filled, *aligned(2, rows, width))
