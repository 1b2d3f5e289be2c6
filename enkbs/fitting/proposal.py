"""A Student distribution over parameters, on a scale that has no bounds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.fitting.space import Space

_DEGREES = 6
_FIRST_WIDTH = 2.0  # times that of the Gaussian fit
_KEPT = 0.3  # the effective share of the draws, to which their weights are tempered


class Proposal(NamedTuple):
    """The scale is the logarithm of the distance from one bound, or the logit between two."""

    space: Space
    mean: Floats
    covariance: Floats

    def values(self, draws: Floats) -> Floats:
        low, high = self.space.low, self.space.high
        with np.errstate(all="ignore"):
            between = low + (high - low) / (1 + np.exp(-draws))
            choices = [between, low + np.exp(draws), high - np.exp(-draws)]
        below, above = np.isfinite(low), np.isfinite(high)
        return np.select([below & above, below, above], choices, draws)

    def sample(self, generator: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Return draws, and the logarithm of a flat prior over the density of each."""
        size = len(self.mean)
        units = generator.standard_normal((count, size))
        units /= np.sqrt(generator.chisquare(_DEGREES, (count, 1)) / _DEGREES)
        root = np.linalg.cholesky(self.covariance)
        draws = self.mean + units @ root.T
        density = -(_DEGREES + size) / 2 * np.log1p((units**2).sum(axis=1) / _DEGREES)
        density -= np.log(root.diagonal()).sum()
        with np.errstate(divide="ignore"):
            return draws, np.log(_slopes(self.space, self.values(draws))).sum(axis=1) - density

    def following(self, draws: Floats, log_weights: Floats) -> "Proposal":
        """Move towards the weighted draws, tempering the weights until enough draws count."""
        power = 1.0
        enough = min(_KEPT * np.isfinite(log_weights).sum(), 10 * len(self.mean) + 10)
        while effective_size(power * log_weights) < enough:
            power *= 0.8
        weights = np.exp(power * (log_weights - log_weights.max()))
        weights /= weights.sum()
        mean = weights @ draws
        # The proposal keeps some of its width and of its last move, or it would stop short.
        moved = mean - self.mean
        covariance = (draws - mean).T * weights @ (draws - mean) + (power < 1) * np.outer(
            moved, moved
        )
        kept = len(mean) / (len(mean) + effective_size(power * log_weights))
        return Proposal(self.space, mean, (1 - kept) * covariance + kept * self.covariance)


def first_proposal(space: Space, values: Floats, covariance: Floats) -> Proposal:
    """Start from the Gaussian fit. An unidentified parameter spans about a factor of e."""
    errors = np.sqrt(covariance.diagonal())
    errors = np.where(np.isfinite(errors) & (errors > 0), errors, np.abs(values) + 1e-3)
    margin = np.minimum(errors, (space.high - space.low) / 4)
    values = values.clip(space.low + margin, space.high - margin)
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(covariance / np.outer(errors, errors), nan=0, posinf=0)
        below, above = np.log(values - space.low), np.log(space.high - values)
    np.fill_diagonal(correlation, 1.05)
    bounded = np.isfinite(below) | np.isfinite(above)
    mean = np.where(
        bounded, np.nan_to_num(below, posinf=0) - np.nan_to_num(above, posinf=0), values
    )
    widths = _FIRST_WIDTH * errors / _slopes(space, values)
    widths = np.where(bounded, np.minimum(widths, 1.0), widths)
    return Proposal(space, mean, correlation * np.outer(widths, widths))


def _slopes(space: Space, values: Floats) -> Floats:
    """Return the derivative of each value with respect to its draw."""
    inverse = 1 / (values - space.low) + 1 / (space.high - values)
    return 1 / np.where(inverse > 0, inverse, 1.0)


def effective_size(log_weights: Floats) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights)) if log_weights.max() > -math.inf else 0.0


def quantiles(values: Floats, weights: Floats, shares: Sequence[float]) -> Floats:
    order = np.argsort(values)
    middles = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    return np.interp(shares, middles, values[order])
