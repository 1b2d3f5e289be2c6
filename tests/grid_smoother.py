"""The exact filter and smoother of a hidden Ornstein-Uhlenbeck process, on a grid."""

import numpy as np
from scipy.stats import norm

RATE, NOISE = 0.1, 0.3
SPREAD = NOISE / np.sqrt(2 * RATE)
GRID = np.linspace(-5, 5, 801)
KEPT = np.exp(-RATE)
SHOCK = SPREAD * np.sqrt(1 - KEPT**2)


def hidden_path(generator, count):
    path = [SPREAD * generator.standard_normal()]
    for normal in generator.standard_normal(count - 1):
        path.append(KEPT * path[-1] + SHOCK * normal)
    return np.array(path)


def on_a_grid(likelihoods):
    """From p(y | x) as (time, grid): the smoother's mean and spread, and the log-likelihood."""
    step = GRID[1] - GRID[0]
    transition = norm.pdf(GRID[:, None], KEPT * GRID, SHOCK) * step
    belief, filtered, total = norm.pdf(GRID, 0, SPREAD) * step, [], 0.0
    for likelihood in likelihoods:
        belief = belief * likelihood
        total += np.log(belief.sum())
        filtered.append(belief / belief.sum())
        belief = transition @ filtered[-1]
    smoothed = [filtered[-1]]
    for belief in filtered[-2::-1]:
        smoothed.append(belief * (smoothed[-1] / (transition @ belief + 1e-300) @ transition))
    smoothed = np.array(smoothed[::-1])
    mean = smoothed @ GRID
    return mean, np.sqrt(smoothed @ GRID**2 - mean**2), total
