"""Causation entropy: what a term tells of the next state that the other terms do not."""

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.discovery.library import Library
from enkbs.discovery.statistics import Gram


def causation_entropy(gram: Gram, library: Library) -> Floats:
    """−½ ln(1 − ρ²) by (equation, term); NaN for a constant, which has none.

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
