"""The benchmark's work in plain NumPy: vectorised over members, and written for its one model.

Each computes only the drifts that it needs, scales its noise in bulk, and keeps what the backward
pass can reuse. Noise arrives as (step, member, variable).
"""

import numpy as np
from scipy.linalg.lapack import dposv

from enkbs.base.arrays import Floats


def _moments(filtered: Floats, smoothed: Floats) -> list[Floats]:
    return [f for x in (filtered, smoothed) for f in (x.mean(axis=1), x.std(axis=1, ddof=1))]


def lorenz96(
    y: Floats, start: Floats, b: Floats, w: Floats, tapers: Floats, dt: float, inflation: float
) -> list[Floats]:
    """Hidden x_i lies between the observed y_{i−1} and y_i."""
    (count, size) = start.shape
    steps = len(b)
    sigma = 5.0
    gamma = 0.1
    behind = np.roll(np.arange(size), 1)
    ahead = np.roll(np.arange(size), -1)
    y_behind = y[:, behind]
    increments = np.sqrt(sigma * dt) * b
    data = np.diff(y, axis=0)[:, None] - np.sqrt(gamma * dt) * w
    gain_taper = tapers[0] / ((count - 1) * gamma)
    spread_taper = tapers[1] / (count - 1)
    filtered, anomalies, smoothed = np.empty((3, steps + 1, count, size))
    x = filtered[0] = start
    anomalies[0] = x - x.mean(axis=0)
    delta = np.sqrt(inflation)
    for k in range(steps):
        h = (x[:, ahead] - y_behind[k]) * x + (8 - y[k])
        gain = gain_taper * (anomalies[k].T @ h)  # the anomalies sum to zero, so h need not
        f = (y[k] - x[:, behind]) * y_behind[k] - x + 8
        x = x + dt * f + increments[k] + (data[k] - dt * h) @ gain.T
        mean = x.sum(axis=0) / count
        anomalies[k + 1] = delta * (x - mean)
        x = filtered[k + 1] = mean + anomalies[k + 1]
    smoothed[steps] = x
    for k in range(steps, 0, -1):
        pull = dposv(spread_taper * (anomalies[k].T @ anomalies[k]), (x - filtered[k]).T)[1].T
        f = (y[k] - x[:, behind]) * y_behind[k] - x + 8
        x = smoothed[k - 1] = x - dt * (f + sigma * pull) - increments[k - 1]
    return _moments(filtered, smoothed)


def dyad(u: Floats, start: Floats, b: Floats, w: Floats, dt: float) -> list[Floats]:
    """Hidden v, observed u."""
    steps, count = b.shape
    increments = np.sqrt(dt) * b
    data = np.diff(u)[:, None] - 0.5 * np.sqrt(dt) * w
    filtered, smoothed = np.empty((2, steps + 1, count))
    v = start
    path = u.tolist()
    filtered[0] = v
    for k, y in enumerate(path[:-1]):
        h = 2 * y * v + (1 - 0.5 * y)
        gain = (v - v.sum() / count) @ h / ((count - 1) * 0.25)
        f = (0.8 - 2 * y * y) - 0.5 * v
        v = filtered[k + 1] = v + dt * f + increments[k] + gain * (data[k] - dt * h)
    smoothed[steps] = v
    variance = filtered.var(axis=1, ddof=1)
    for k in range(steps, 0, -1):
        f = (0.8 - 2 * path[k] ** 2) - 0.5 * v
        v = smoothed[k - 1] = v - dt * f - increments[k - 1] - dt / variance[k] * (v - filtered[k])
    return _moments(filtered, smoothed)


def lorenz84_iteration(
    yz: Floats, start: Floats, noise: Floats, theta: Floats, constraints: Floats, dt: float
) -> Floats:
    """One update of the paper's first guess. `noise` is B, W_y, W_z, and is overwritten."""
    (y, z) = yz.T
    steps = len(yz) - 1
    count = len(start)
    free = np.column_stack([np.ones(steps + 1), y, z, y * y, z * z, y * z])
    offsets = dt * free @ theta[:, :6].T
    slopes = dt * free @ theta[:, 6:].T
    noise *= np.sqrt(dt) * np.array([0.1, 1, 1])[:, None, None]
    noise[1:] += (np.diff(yz, axis=0) - offsets[:-1, 1:]).T[..., None]
    noise[0] += offsets[:-1, :1]

    x = start
    first = np.empty(steps + 1)
    variance = np.empty(steps + 1)
    for k in range(steps + 1):
        anomalies = x - x.sum() / count
        first[k] = x[0]
        variance[k] = anomalies @ anomalies / (count - 1)
        if k < steps:  # the drift is affine in x, so P_xh is the variance times the slopes
            moves = slopes[k, :, None] * x
            x = (
                x
                + moves[0]
                + noise[0, k]
                + (variance[k] / dt * slopes[k, 1:]) @ (noise[1:, k] - moves[1:])
            )

    pull = dt * 0.01 / variance[1:]
    factors = 1 - slopes[1:, 0] - pull
    shifts = pull * first[1:] - offsets[1:, 0] - (noise[0, :, 0] - offsets[:-1, 0])
    path = [first[-1]]
    for factor, shift in zip(factors[::-1].tolist(), shifts[::-1].tolist(), strict=True):
        path.append(factor * path[-1] + shift)
    state = np.column_stack([path[::-1], yz])
    return _fit(np.hstack([free, state[:, :1] * free])[:-1], state, constraints, dt)


def _fit(terms: Floats, state: Floats, constraints: Floats, dt: float) -> Floats:
    covariance = np.cov(np.hstack([terms[:, 1:], state[1:]]).T)
    kept = np.ones((3, 12), bool)
    for i in range(3):
        precision = np.linalg.inv(covariance[np.ix_(*[[*range(11), 11 + i]] * 2)])
        squared = precision[-1, :-1] ** 2 / (precision[-1, -1] * precision.diagonal()[:-1])
        kept[i, 1:] = -0.5 * np.log1p(-squared) >= 1e-3
    rates = np.diff(state, axis=0) / dt
    used = kept.ravel()
    gram = terms.T @ terms
    cross = rates.T @ terms
    squares = (rates**2).sum(axis=0)
    rows = constraints[:, used][constraints[:, used].any(axis=1)]
    theta = np.zeros((3, 12))
    zeros = np.zeros((len(rows), len(rows)))
    for _ in range(10):
        variance = dt * (squares - ((2 * cross - theta @ gram) * theta).sum(axis=1)) / len(terms)
        variance[0] = 0.01
        curvature = np.kron(np.diag(1 / variance), gram)[np.ix_(used, used)]
        right = np.append((cross / variance[:, None])[kept], np.zeros(len(rows)))
        theta[kept] = np.linalg.solve(np.block([[curvature, rows.T], [rows, zeros]]), right)[
            : used.sum()
        ]
    return theta
