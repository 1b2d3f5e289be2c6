"""Dependence within one step, from a link that is faster than that or from a shared driver."""

import math

import numpy as np

from enkbs.base.arrays import Floats


def same_step_tests(residuals: Floats) -> tuple[Floats, Floats]:
    """Return the p-value and the sign of each pair's dependence within one step.

    The residuals are by (row, series), with NaN where there is none. Both their correlation and
    their partial correlation must be significant, with a robust error. The first alone would join
    the ends of a chain, and the second two causes of one effect.
    """
    from scipy.special import ndtr

    residuals = residuals[np.isfinite(residuals).any(axis=1)]
    present, plain = np.isfinite(residuals), np.nan_to_num(residuals / np.nanstd(residuals, axis=0))
    size = plain.shape[1]
    precision = np.linalg.inv(plain.T @ plain / len(plain) + 1e-8 * np.eye(size))
    alone = plain @ precision / precision.diagonal()  # each series less what the others explain
    ratios = np.zeros((2, size, size))
    for i in range(size):
        # Undo the removal of the other member of the pair, which leaves the partial residuals.
        first = alone[:, [i]] - precision[i] / precision[i, i] * alone
        second = alone - precision[i] / precision.diagonal() * alone[:, [i]]
        for kind, products in enumerate([plain[:, [i]] * plain, first * second]):
            products = products * present * present[:, [i]]
            ratios[kind, i] = products.sum(axis=0) / (np.linalg.norm(products, axis=0) + 1e-300)
    ratios[1] *= math.sqrt(max(1 - (size - 2) / len(plain), 0))
    return 2 * ndtr(-np.abs(ratios).min(axis=0)), np.sign(ratios[1])
