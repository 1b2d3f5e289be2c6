"""The distribution of a column's value, given members and the error of its observation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.models.measurements import Measurement
from enkbs.models.measuring import drawn_values

_DRAWS = 400  # at least, of a distribution that has no closed form


class Predictive(NamedTuple):
    """The arrays are (case, member). A Gaussian column is taken to be Gaussian as a whole, so
    that members with the exact mean and covariance give the exact distribution."""

    measurement: Measurement
    value: Floats
    error: Floats
    shape: Floats
    limits: tuple[float, float] = -np.inf, np.inf  # to which its scores clip it

    @property
    def is_gaussian(self) -> bool:
        return self.measurement.is_gaussian and not self.measurement.log

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation by case."""
        one = self.measurement
        mean, variance = one.family.module.moments(self.value, self.error, self.shape)
        if one.log:
            mean = self.value * np.exp(self.error**2 / 2)
            variance = mean**2 * np.expm1(self.error**2)
        return mean.mean(axis=1), np.sqrt(mean.var(axis=1, ddof=1) + variance.mean(axis=1))

    def draws(self, least: int = _DRAWS) -> Floats:
        """Return sorted values as (case, draw). The errors are evenly spread quantiles."""
        from scipy.special import ndtri

        members = self.value.shape[1]
        count = members * -(-least // members)
        normals = ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)
        value, error, shape = (np.tile(one, count // members) for one in self[1:4])
        return np.sort(drawn_values(self.measurement, value, error, shape, normals + 0 * value))

    def quantiles(self, levels: Sequence[float]) -> Floats:
        """Return (case, level), from the members as they are."""
        method = "inverted_cdf" if self.measurement.family.counts else "hazen"
        return np.asarray(np.quantile(self.draws(5 * _DRAWS), levels, axis=1, method=method)).T  # type: ignore[call-overload]

    def scores(self, observed: Floats, random: np.random.Generator) -> tuple[Floats, ...]:
        """Return by case the mean, the standard deviation, the CRPS and the level of the value."""
        mean, std = self.moments()
        if wrap := self.measurement.wrap:
            observed = mean + wrapped_errors(observed - mean, wrap)
        is_clipped = np.isfinite(self.limits).any()
        if self.is_gaussian and not is_clipped:
            return mean, std, *gaussian_scores(observed - mean, std)
        draws = self.draws().clip(*self.limits)
        mean, std = (draws.mean(axis=1), draws.std(axis=1)) if is_clipped else (mean, std)
        errors = draws - observed[:, None]
        # A count or a limit has a range of levels, of which one is drawn.
        ties = random.random(len(errors)) * (errors == 0).mean(axis=1)
        return mean, std, ensemble_crps(errors), (errors < 0).mean(axis=1) + ties


def wrapped_errors(errors: Floats, wrap: float) -> Floats:
    return (errors + wrap / 2) % wrap - wrap / 2 if wrap else errors


def ensemble_crps(errors: Floats) -> Floats:
    """Return E|X − y| − ½ E|X − X′|, from the errors X − y, sorted along the last axis."""
    count = errors.shape[-1]
    spread = (errors * np.arange(1 - count, count, 2)).sum(axis=-1) / count**2
    return np.asarray(np.abs(errors).mean(axis=-1) - spread)


def gaussian_scores(errors: Floats, std: Floats | float) -> tuple[Floats, Floats]:
    """Return the CRPS of each value less its mean, and the probability of a lower value."""
    from scipy.special import ndtr

    z = errors / np.maximum(std, 1e-150)
    below = ndtr(z)
    density = np.exp(-0.5 * z.clip(-40, 40) ** 2) / np.sqrt(2 * np.pi)
    return errors * (2 * below - 1) + std * (2 * density - 1 / np.sqrt(np.pi)), below
