"""The Kalman filter and smoother of a linear model in continuous time, in plain NumPy."""

from decimal import Decimal, localcontext

import numpy as np
from scipy.linalg import expm


def transition(drift, covariance, length):
    """Φ and Q over an interval, by Van Loan's method and doubling."""
    doublings = max(int(np.log2(1 + length * np.abs(drift).sum())), 0) + 1
    size = len(drift)
    both = expm(np.block([[-drift, covariance], [0 * drift, drift.T]]) * length / 2**doublings)
    move = both[size:, size:].T
    noise = move @ both[:size, size:]
    for _ in range(doublings):
        move, noise = move @ move, move @ noise @ move.T + noise
    return move, noise


def pushes(drift, forcing, time, inputs, linear):
    """What the inputs, (time, input), add to the state over each interval."""
    size, count = forcing.shape
    whole = np.zeros((size + 2 * count,) * 2)
    whole[:size, :size], whole[:size, size : size + count] = drift, forcing
    whole[size : size + count, size + count :] = np.eye(count)
    slopes = linear * np.diff(inputs, axis=0) / np.diff(time)[:, None]
    return [
        expm(whole * length)[:size, size:] @ np.append(value, slope)
        for length, value, slope in zip(np.diff(time), inputs, slopes, strict=False)
    ]


def precise(values):
    return np.vectorize(lambda value: Decimal(float(value)), [object])(values)


def solve(drift, root, mean, std, looks, errors, time, values, pushed=None):
    """Means and spreads by stage, and the log-likelihood. `values` is (time, sensor), with NaN.

    The smoother is Bryson and Frazier's, which inverts no covariance. Its differences cancel, so
    the recursions keep 80 digits.
    """
    with localcontext(prec=80):
        pushed = precise(np.zeros((len(time), len(mean))) if pushed is None else pushed)
        mean, covariance, identity = (
            precise(mean),
            precise(np.diag(std**2)),
            precise(np.eye(len(mean))),
        )
        steps, likelihood = [], 0.0
        for k, row in enumerate(values):
            move = identity
            if k:
                move, noise = map(precise, transition(drift, root @ root.T, time[k] - time[k - 1]))
                mean = move @ mean + pushed[k - 1]
                covariance = move @ covariance @ move.T + (noise + noise.T) / 2
            updates = []
            for look, error, value in zip(
                precise(looks), precise(errors), precise(row), strict=True
            ):
                s = look @ covariance @ look + error**2
                if value.is_finite() and s > 0:
                    gain, e = covariance @ look / s, value - look @ mean
                    keep = identity - np.outer(gain, look)
                    mean, covariance = mean + gain * e, keep @ covariance
                    likelihood -= (float(e**2 / s) + np.log(2 * np.pi * float(s))) / 2
                    updates.append((look, keep, e, s))
            steps.append((mean, covariance, move, updates))

        pull, information, smoothed = 0 * mean, 0 * identity, []
        for mean, covariance, move, updates in reversed(steps):
            smoothed.append(
                (mean + covariance @ pull, covariance - covariance @ information @ covariance)
            )
            for look, keep, e, s in reversed(updates):
                pull = look * e / s + keep.T @ pull
                information = np.outer(look, look) / s + keep.T @ information @ keep
            pull, information = move.T @ pull, move.T @ information @ move
    result = {"log_likelihood": likelihood}
    for stage, moments in (("filter", steps), ("smoother", smoothed[::-1])):
        result[f"{stage}_mean"] = np.array([one[0] for one in moments], float)
        variances = np.array([one[1].diagonal() for one in moments], float)
        result[f"{stage}_std"] = np.sqrt(variances.clip(0))
    return result
