"""The Gram matrix of a sampled path, from one pass over it, and the causation entropy from that."""

from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.discovery.library import Library
from enkbs.errors import InputError, listing
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.rows import fill, products
from enkbs.kernels.simd import LANES
from enkbs.models.fields import Call, evaluate

_BATCH = 256
_COLLINEAR = 1e-12


class Gram(NamedTuple):
    """Σ_k τ_k c_k c_kᵀ, for the column c = (terms Φ, 1, state s_k, next state, rate Δs/τ)."""

    matrix: Floats
    terms: int
    variables: int
    steps: int

    def state(self, i: int) -> int:
        return self.terms + 1 + i

    def next_state(self, i: int) -> int:
        return self.state(i) + self.variables

    def rate(self, i: int) -> int:
        return self.state(i) + 2 * self.variables


def gram(library: Library, time: Floats, path: Floats, usable: Flags) -> Gram:
    """Accumulate it over the usable steps of a path, which is by (time, variable)."""
    terms = len(library.names)
    variables = path.shape[1]
    steps = int(usable.sum())
    if steps <= terms + variables + 1:
        raise InputError(f"{steps} complete steps are too few to fit a library of {terms} terms.")
    size = terms + 1 + 3 * variables
    matrix = np.zeros((size, size))
    batch = np.zeros((size, _BATCH))
    work = np.empty((variables, LANES)), np.empty((terms, LANES)), np.empty(size)
    call = Call(library.field.address, library.model.values)
    _accumulate(call, time, path, usable, *work, batch, matrix)
    result = Gram(matrix + np.tril(matrix, -1).T, terms, variables, steps)
    _require_independent(result.matrix[:terms, :terms], np.array(library.names))
    return result


def causation_entropy(gram: Gram, library: Library) -> Floats:
    """Return −½ ln(1 − ρ²) by (equation, term); NaN for a constant, which has none.

    ρ is the partial correlation of the term and the equation's next state, given the other terms.
    The next state is mostly the present one, so that is given too where the library lacks it.
    """
    matrix = gram.matrix
    one = gram.terms
    covariance = matrix - np.outer(matrix[one], matrix[one]) / matrix[one, one]
    varying = np.flatnonzero(~library.constant).tolist()
    entropy = np.full((gram.variables, gram.terms), np.nan)
    for i, name in enumerate(library.model.variables):
        given = varying if (name,) in library.monomials else [*varying, gram.state(i)]
        target = gram.next_state(i)
        scale = np.sqrt(covariance.diagonal()[given])
        correlation = covariance[np.ix_(given, given)] / np.outer(scale, scale)
        inverse = np.linalg.pinv(correlation, rcond=1e-14, hermitian=True)
        cross = covariance[given, target] / scale
        slopes = inverse @ cross
        residual = max(covariance[target, target] - cross @ slopes, np.finfo(float).tiny)
        gains = 0.5 * np.log1p(slopes**2 / (inverse.diagonal() * residual))
        entropy[i, varying] = gains[: len(varying)]
    return entropy


def _require_independent(matrix: Floats, names: np.ndarray) -> None:
    sizes = np.sqrt(matrix.diagonal())
    if (bad := ~np.isfinite(sizes) | (sizes == 0)).any():
        raise InputError(f"The term {listing(names[bad])} is zero or not finite along the path.")
    values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    if values[0] < _COLLINEAR:
        involved = np.linalg.norm(vectors[:, values < _COLLINEAR], axis=1) > 1e-3
        raise InputError(
            f"The library is collinear on these data: one of {listing(names[involved])} is a "
            "combination of the others. Remove it, or subtract the mean from a variable that is "
            "nearly constant."
        )


@interruptible
def _accumulate(
    watch: Watch,
    terms: Call,
    time: Floats,
    path: Floats,
    usable: Flags,
    state: Floats,
    values: Floats,
    sums: Floats,
    batch: Floats,
    matrix: Floats,
) -> None:
    count = values.shape[0]
    size = state.shape[0]
    steps = time.size - 1
    for start in range(0, steps, batch.shape[1]):
        for column in range(batch.shape[1]):
            k = start + column
            if k >= steps or not usable[k]:
                for row in range(batch.shape[0]):
                    batch[row, column] = 0.0
                continue
            weight = (time[k + 1] - time[k]) ** 0.5
            batch[count, column] = weight
            for i in range(size):
                fill(state, i, path[k, i])
                batch[count + 1 + i, column] = weight * path[k, i]
                batch[count + 1 + size + i, column] = weight * path[k + 1, i]
                batch[count + 1 + 2 * size + i, column] = (path[k + 1, i] - path[k, i]) / weight
            evaluate(terms, time[k], state, values)
            for j in range(count):
                batch[j, column] = weight * values[j, 0]
        if watch.interrupted(batch.size):
            return
        for a in range(batch.shape[0]):
            products(sums, batch, a, batch, a + 1, 1.0)
            for b in range(a + 1):
                matrix[a, b] += sums[b]
