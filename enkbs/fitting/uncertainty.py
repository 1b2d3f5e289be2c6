"""Standard errors from the information at the optimum, and the unidentifiable parameters."""

from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.fitting.scoring import Derivatives
from enkbs.fitting.space import Space

Z_95 = 1.959964
_FLAT = 1e-8  # an eigenvalue of the information, scaled to a unit diagonal
_RIDGE = 2e-3  # one that makes a correlation of 0.998


class Uncertainty(NamedTuple):
    covariance: Floats  # (parameter, parameter); its diagonal is infinite where nothing is known
    confounded: list[list[str]]  # groups of parameters that the records cannot tell apart

    @property
    def std_error(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())


def invert(information: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the covariance, with the scaled information's eigenvalues and eigenvectors.

    A direction without information gets a variance that is vast, but finite.
    """
    scale = np.sqrt(information.diagonal())
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    scaled = (vectors / values.clip(1e-4 * _FLAT)) @ vectors.T
    return scaled / np.outer(scale, scale), values, vectors


def uncertainty(space: Space, values: Floats, derivatives: Derivatives) -> Uncertainty:
    within, eigenvalues, vectors = invert(derivatives.information)
    covariance = space.directions @ within @ space.directions.T
    vague = np.sqrt(covariance.diagonal()) > 0.5 * np.abs(values)
    unknown = np.zeros(len(values), bool)
    confounded = []
    for eigenvalue, vector in zip(eigenvalues, vectors.T, strict=True):
        flat = eigenvalue < _FLAT
        involved = space.directions[:, np.abs(vector) > (1e-3 if flat else 0.1)].any(axis=1)
        if flat:
            unknown |= involved
        if flat or (eigenvalue < _RIDGE and (involved & vague).sum() > 1):
            confounded.append(
                [name for name, one in zip(space.names, np.ravel(involved), strict=True) if one]
            )
    covariance[unknown] = covariance[:, unknown] = np.nan
    covariance[unknown, unknown] = np.inf
    return Uncertainty(covariance, [list(group) for group in dict.fromkeys(map(tuple, confounded))])


def intervals(
    space: Space, values: Floats, errors: Floats, spreads: Flags
) -> tuple[Floats, Floats]:
    """Return 95% Wald intervals within the bounds. A spread's is symmetric in its logarithm."""
    lower = values - Z_95 * errors
    upper = values + Z_95 * errors
    skewed = spreads & (errors < values / 2)
    factors = np.exp(Z_95 * errors[skewed] / values[skewed])
    lower[skewed] = values[skewed] / factors
    upper[skewed] = values[skewed] * factors
    return np.maximum(lower, space.low), np.minimum(upper, space.high)
