"""Probabilistic scores against a truth. Each gives (CRPS, rank), with NaN where there is none."""

import numpy as np

from enkbs.arrays import Floats

GAUSSIAN_RANKS = 20


def score_members(members: Floats, truth: Floats) -> Floats:
    """CRPS = E|X − y| − ½ E|X − X′| of the members, and how many of them lie below the truth."""
    count, errors = members.shape[-1], np.sort(members - truth[..., None])
    crps = (
        np.abs(errors).mean(axis=-1) - (errors * np.arange(1 - count, count, 2)).sum(-1) / count**2
    )
    return np.stack([crps, (errors < 0).sum(axis=-1) + 0 * crps])


def score_gaussian(mean: Floats, std: Floats, truth: Floats) -> Floats:
    """The same in closed form; the rank is that among equally likely bins."""
    from scipy.special import ndtr

    z = (truth - mean) / np.maximum(std, 1e-150)
    below, density = ndtr(z), np.exp(-0.5 * z.clip(-40, 40) ** 2) / np.sqrt(2 * np.pi)
    crps = (truth - mean) * (2 * below - 1) + std * (2 * density - 1 / np.sqrt(np.pi))
    return np.stack([crps, np.minimum(np.floor(below * GAUSSIAN_RANKS), GAUSSIAN_RANKS - 1)])
