"""The Kalman filter and smoother in plain NumPy, for the problems that are linear and Gaussian."""

import numpy as np


def drawn_and_conditioned(random, steps, time, mean, root, looks, errors, is_total, cells):
    """Draw the values, and condition on them.

    The whole path is its mean plus a matrix times independent normals. Potter's update of that
    matrix gives the filter as it goes, and the smoother at its end. `steps` gives the transition,
    the push and the noise's root between two times, with a last row for a running total.
    """
    size = len(mean) + 1
    means, roots = np.zeros((len(time), size)), np.zeros((len(time), size, size * len(time)))
    means[0, :-1], roots[0, :-1, : size - 1] = mean, root
    for k in range(1, len(time)):
        move, push, noise = steps(time[k - 1], time[k])
        move[-1, -1] = (k - 1, 1) not in cells  # the total restarts after each of its values
        means[k], roots[k] = move @ means[k - 1] + push, move @ roots[k - 1]
        roots[k, :, size * k : size * (k + 1)] = noise
    looks = np.pad(looks, ((0, 0), (0, 1)))
    if is_total:
        looks[1] = np.eye(size)[-1]
    truth = means + roots @ random.normal(size=roots.shape[2])
    values = [looks[j] @ truth[k] + errors[j] * random.normal() for k, j in cells]

    filtered = []
    for now in range(len(time)):
        for (k, j), value in zip(cells, values, strict=True):
            if k == now:
                row = looks[j] @ roots[k]
                variance = row @ row + errors[j] ** 2
                gain = roots @ row / variance
                means = means + gain * (value - looks[j] @ means[k])
                roots = roots - gain[..., None] * row / (1 + errors[j] / np.sqrt(variance))
        filtered.append((means[now, :-1], np.linalg.norm(roots[now, :-1], axis=1)))
    smoothed = means[:, :-1], np.linalg.norm(roots[:, :-1], axis=2)
    return values, {"filter": tuple(np.swapaxes(filtered, 0, 1)), "smoother": smoothed}
