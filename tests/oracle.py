"""The equations once more, in plain NumPy with dense matrices, and written from the paper."""

import numpy as np


class Oracle:
    """`drift(state, t)` maps (variable, member) to the same; `root(state, t)` is the noise's."""

    def __init__(self, drift, root, hidden, observed, time, y, tapers=(1, 1), usable=None):
        self.drift, self.root, self.h, self.o = drift, root, list(hidden), list(observed)
        self.time, self.y, self.tapers = time, y, tapers
        self.usable = np.ones((len(time) - 1, len(observed)), bool) if usable is None else usable

    def terms(self, x, k):
        state = np.empty((len(self.h) + len(self.o), x.shape[1]))
        state[self.h], state[self.o] = x, self.y[k][:, None]
        rate, root = self.drift(state, self.time[k]), self.root(state[:, 0], self.time[k])
        return (
            rate[self.h],
            rate[self.o],
            root[np.ix_(self.h, self.h)],
            root[np.ix_(self.o, self.o)],
        )

    def forward(self, x, b, w, inflation=1.0, rate=0.0, scheme="paper"):
        """b and w are (step, variable, member). Returns the members and the scaled noise."""
        members, increments = [x], []
        for k, tau in enumerate(np.diff(self.time)):
            f, h, sigma, gamma = self.terms(x, k)
            dy, on = (self.y[k + 1] - self.y[k])[:, None], self.usable[k]
            precision = np.zeros_like(gamma)
            precision[np.ix_(on, on)] = np.linalg.inv((gamma @ gamma.T)[np.ix_(on, on)])
            cross, noise = self.tapers[0] * np.cov(x, h)[: len(x), len(x) :], b[k]
            if scheme == "paper":
                residual = dy - tau * h - np.sqrt(tau) * gamma @ w[k]
            else:
                residual = dy - tau * (h + h.mean(axis=1, keepdims=True)) / 2
            increments.append(np.sqrt(tau) * sigma @ noise)
            x = x + tau * f + increments[-1] + cross @ precision @ residual
            factor = inflation * np.exp(rate * tau)
            mean = x.mean(axis=1, keepdims=True)
            x = mean + np.sqrt(factor) * (x - mean)
            members.append(x)
        return np.array(members), np.array(increments)

    def backward(self, filtered, increments, last=None):
        last = len(increments) if last is None else last
        path = [filtered[last]]
        for k in range(last, 0, -1):
            x, tau = path[-1], self.time[k] - self.time[k - 1]
            f, _, sigma, _ = self.terms(x, k)
            pull = np.linalg.solve(
                self.tapers[1] * np.atleast_2d(np.cov(filtered[k])), x - filtered[k]
            )
            path.append(x - tau * f - increments[k - 1] - tau * sigma @ sigma.T @ pull)
        return np.array(path[::-1])


def relative_entropy(p, q):
    """KL between Gaussians, each a (mean, covariance)."""
    precision, shift = np.linalg.inv(np.atleast_2d(q[1])), p[0] - q[0]
    ratio = precision @ np.atleast_2d(p[1])
    return (
        shift @ precision @ shift + np.trace(ratio) - len(shift) - np.log(np.linalg.det(ratio))
    ) / 2


def taper(distance, radius):
    """Gaspari and Cohn's function, term by term."""
    r = np.maximum(distance / radius, 1e-300)
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    return np.select([r < 1, r < 2], [near, far])


def lorenz96(x, t):
    return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + 8


def dyad(state, t):
    u, v = state
    return np.array([(-0.5 + 2 * v) * u + 1, -0.5 * v - 2 * u**2 + 0.8])


def mixed(state, t):
    """Nonlinear and time-varying, in the variables a, p, b, q."""
    a, p, b, q = state
    return np.array([np.sin(b) - a + p, a * b - p + t, q * np.cos(t) - b - a**3, a + 2 * b - q])


def mixed_root(state, t):
    """Full within each of the hidden and observed blocks, and a function of p and t."""
    p = state[1]
    return np.array(
        [[1 + t, 0, 0.3, 0], [0, 0.6, 0, 0.1 * np.sin(p)], [-0.2 * p, 0, 0.8, 0], [0, 0.2, 0, 0.7]]
    )
