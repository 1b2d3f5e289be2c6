"""A square root of the correlation exp(−d²/2ℓ²) along one axis, as weights on independent sources.

A short length takes a moving average, and a long one its leading modes. Both are smooth in the
length for as long as their `Form` is kept, which a fit needs.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.models.grids.axis import Axis

_WIDTH = 2.2  # lengths, to each side of a moving average
_LOST = 1e-4  # of the variance, in the modes that are left out
_MOST_FOR_MODES = 1000  # points of an axis that does not wrap
_WHITE = 0.15  # steps: below this length, neighbours are correlated by less than 1e-9


class Form(NamedTuple):
    sources: int
    taps: int  # the sources that one point reads
    moving: bool  # whether point i reads them from the i-th on, round the end if need be


def form_for(axis: Axis, shortest: float, longest: float) -> Form:
    """The cheaper one for any length between these."""
    if math.isinf(longest):
        return Form(1, 1, False)
    taps = 2 * (math.ceil(_WIDTH * longest / axis.step) + 1) + 1 if longest else 1
    modes = _modes_needed(axis, shortest)
    if modes <= taps and (axis.periodic or axis.size <= _MOST_FOR_MODES):
        return Form(modes, modes, False)
    return Form(axis.size if axis.periodic else axis.size + taps - 1, taps, True)


def leading_modes(axis: Axis, shortest: float) -> Form:
    """The form with the fewest sources."""
    modes = _modes_needed(axis, shortest)
    return Form(modes, modes, False)


@lru_cache(maxsize=64)
def weights(axis: Axis, length: float, form: Form) -> Floats:
    """(point, tap), with one row for all points of a moving average. Each has variance 1."""
    if math.isinf(length):
        return np.eye(1, form.taps).repeat(axis.size, axis=0)
    length = max(length / axis.step, _WHITE)
    if form.moving:
        ring = 4 * form.taps
        kernel = np.fft.irfft(np.sqrt(_spectrum(ring, length)), ring)
        found = np.roll(kernel, form.taps // 2)[None, : form.taps]
    elif axis.periodic:
        found = _waves(axis.size, length, form.taps)
    else:
        values, vectors = _eigen(axis.size, length)
        # Each mode begins upwards, so that its sign does not flip with the length.
        signs = np.sign(np.exp(-np.arange(axis.size)) @ vectors[:, : form.taps])
        found = vectors[:, : form.taps] * np.where(signs, signs, 1) * np.sqrt(values[: form.taps])
    return np.asarray(found / np.linalg.norm(found, axis=1, keepdims=True))


def _modes_needed(axis: Axis, length: float) -> int:
    """The spectrum is Gaussian too, and an axis that does not wrap blurs it by a few modes."""
    from scipy.special import erfcinv

    if not length:
        return axis.size
    wavenumber = math.sqrt(2) * erfcinv(_LOST) / length
    modes = wavenumber * axis.size * axis.step / math.pi
    return min(2 * math.ceil(modes / 2) + 1 if axis.periodic else math.ceil(modes) + 2, axis.size)


def _spectrum(size: int, length: float) -> Floats:
    """On a ring, by wavenumber from 0 to the highest; with all that the grid folds onto each."""
    folds = math.ceil(1.5 / length)
    wavenumbers = np.fft.rfftfreq(size) + np.arange(-folds, folds + 1)[:, None]
    return np.asarray(np.exp(-0.5 * (2 * np.pi * wavenumbers * length) ** 2).sum(axis=0))


def _waves(size: int, length: float, count: int) -> Floats:
    """The mean, and then a cosine and a sine for each wavenumber."""
    numbers = (np.arange(count) + 1) // 2
    angles = 2 * np.pi / size * np.arange(size)[:, None] * numbers
    waves = np.where(np.arange(count) % 2 | (numbers == 0), np.cos(angles), np.sin(angles))
    paired = (numbers > 0) & (2 * numbers < size)
    return np.asarray(waves * np.sqrt((1 + paired) * _spectrum(size, length)[numbers]))


def _eigen(size: int, length: float) -> tuple[Floats, Floats]:
    """From the largest. The floor keeps rounding out of the roots of the least."""
    distances = np.subtract.outer(np.arange(size), np.arange(size))
    values, vectors = np.linalg.eigh(np.exp(-0.5 * (distances / length) ** 2))
    return np.where(values > 1e-12 * values[-1], values, 0.0)[::-1], vectors[:, ::-1]
