"""Maximum likelihood: minimise Σ_i ‖Δs_i − τ Φ θ_i‖² / (σ_i² τ) under linear constraints."""

import numpy as np

from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.discovery.constraints import Constraints
from enkbs.discovery.statistics import Gram

_ROUNDS = 10


def estimate(
    gram: Gram, kept: Flags, constraints: Constraints, noise: Floats, observed: Integers
) -> tuple[Floats, Floats]:
    """Estimate the coefficients of the kept terms, and the process noise of `observed`.

    The constraints couple equations of different noise, so θ and σ are found in turn.
    """
    rates = [gram.rate(i) for i in range(gram.variables)]
    terms = gram.matrix[: gram.terms, : gram.terms]
    cross = gram.matrix[rates, : gram.terms]
    equation, term = np.nonzero(kept)
    hessian = terms[np.ix_(term, term)] * (equation[:, None] == equation)
    particular, free = solutions(constraints.matrix[:, kept.ravel()], constraints.target)

    def residual_variance(theta: Floats) -> Floats:
        explained = ((2 * cross - theta @ terms) * theta).sum(axis=1)
        return (gram.matrix.diagonal()[rates] - explained) / gram.steps

    theta = np.zeros(kept.shape)
    variance = noise**2
    variance[observed] = residual_variance(theta)[observed]
    for _ in range(_ROUNDS):
        weighted = free.T / variance[equation]
        normal = weighted @ hessian @ free
        pull = weighted @ (cross[kept] - hessian @ particular)
        theta[kept] = particular + free @ np.linalg.solve(normal, pull)
        variance[observed] = residual_variance(theta)[observed]
    return theta, np.sqrt(variance)


def solutions(matrix: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Return a particular solution and a basis of the null space, by Gauss-Jordan elimination.

    Unlike an orthogonal basis, this never mixes unrelated coefficients, whose sizes may differ
    by many orders, and it leaves a coefficient that is constrained to zero exactly zero.
    """
    rows = np.column_stack([matrix, target])
    pivots = {}
    for r, row in enumerate(rows):
        sizes = np.abs(row[:-1])
        if sizes.max(initial=0) > 1e-12 * np.abs(matrix[r]).max(initial=0):
            column = pivots[r] = int(sizes.argmax())
            row /= row[column]
            others = np.flatnonzero(rows[:, column])
            others = others[others != r]
            rows[others] -= np.outer(rows[others, column], row)
    fixed = list(pivots.values())
    reduced = rows[list(pivots)]
    particular = np.zeros(matrix.shape[1])
    free = np.eye(matrix.shape[1])
    particular[fixed] = reduced[:, -1]
    free[fixed] -= reduced[:, :-1]
    return particular, np.delete(free, fixed, axis=1)
