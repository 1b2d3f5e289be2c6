"""The default scheme in plain NumPy, with fixed steps. The kernels are tested against it.

It is a serial ensemble square-root filter with an ensemble Rauch-Tung-Striebel smoother.
Members are (variable, member). Nothing in the library calls this file, so copy it and change it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats


class System(NamedTuple):
    drift: Callable[[Floats, float], Floats]
    noise: Floats  # by variable, the standard deviation that it adds in unit time
    predict: Callable[[Floats], Floats]  # the observation operator; it returns (sensor, member)
    errors: Floats  # by sensor, the standard deviation of the observation error
    taper: Floats | None = None  # C, between all of: the variables, then the sensors
    inflation: float = 0.0  # its strength
    # With a taper, each patch of the smoother gives every variable a taper and a share.
    patches: Sequence[tuple[Floats, Floats]] = ()


def anomalies(x: Floats) -> Floats:
    return x - x.mean(axis=-1, keepdims=True)


def cov(x: Floats, y: Floats) -> Floats:
    return anomalies(x) @ anomalies(y).T / (x.shape[-1] - 1)


def runge_kutta(system: System, x: Floats, t: float, h: float) -> Floats:
    k1 = system.drift(x, t)
    k2 = system.drift(x + h / 2 * k1, t + h / 2)
    k3 = system.drift(x + h / 2 * k2, t + h / 2)
    k4 = system.drift(x + h * k3, t + h)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def whiten(normals: Floats, x: Floats) -> Floats:
    """Second-order exact sampling: make the normals orthonormal, and orthogonal to the members."""
    q, r = np.linalg.qr(anomalies(np.vstack([x, normals])).T)
    return (q * np.sign(r.diagonal())).T[len(x) :] * np.sqrt(x.shape[1] - 1)


def forecast(system: System, x: Floats, start: float, stop: float, normals: Floats) -> Floats:
    """For each of the `normals`, take half a step of the drift, add noise, and take another."""
    step = (stop - start) / len(normals)
    for number, drawn in enumerate(normals):
        t = start + number * step
        x = runge_kutta(system, x, t, step / 2)
        xi = whiten(drawn, x) if system.taper is None else anomalies(drawn)
        x = x + np.sqrt(step) * system.noise[:, None] * xi
        x = runge_kutta(system, x, t + step / 2, step / 2)
    return x


def analysis(
    system: System, x: Floats, lagged: Floats, values: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """Update the members, and those of the time before, by each observation in turn.

    Also return the shares of variance removed around each variable, and the log density.
    """
    n, size = len(x), len(x) + len(values)
    taper = np.ones((size, size)) if system.taper is None else system.taper
    z = np.vstack([x, system.predict(x), lagged])
    removed, log_density = np.zeros(n), 0.0
    for j in np.flatnonzero(np.isfinite(values)):
        h, c, r = z[n + j], taper[n + j], system.errors[j] ** 2
        e, v = values[j] - h.mean(), cov(h, h) + r
        gain = np.append(c, c[:n]) * cov(z, h) / v
        z = z + np.outer(gain, e - anomalies(h) / (1 + np.sqrt(r / v)))
        removed += c[:n] * (1 - r / v)
        log_density -= (np.log(2 * np.pi * v) + e**2 / v) / 2
    return z[:n], z[size:], removed, log_density


def smoother_step(
    system: System, later: Floats, lagged: Floats, x: Floats, inflated: float
) -> Floats:
    """Return the smoother's members at the time of `lagged`, from its `later` ones at that of x.

    Inflation has multiplied the variance of x. Without a taper, that counts as noise.
    """
    if system.taper is None:
        gain = cov(lagged, x) @ np.linalg.inv(cov(x, x))
        pull = (later - x + anomalies(x)) / np.sqrt(inflated)
        return lagged + gain @ (pull - (1 - np.sqrt(1 - 1 / inflated)) * anomalies(x))
    a, b, d = anomalies(x), anomalies(lagged), later - x
    aa, ab, bb = ((u * v).sum(axis=1, keepdims=True) for u, v in ((a, a), (a, b), (b, b)))
    slope = ab / aa * ab**2 / (aa * bb)  # on its own later value, times the squared correlation
    change = np.zeros_like(x)
    for taper, share in system.patches:
        weighted = (taper[:, None] * a / aa).T
        ridge = 0.3 * taper.sum() / x.shape[1] * np.eye(x.shape[1])
        transform = np.linalg.solve(weighted @ a + ridge, weighted @ d)
        change += share[:, None] * (b - slope * a) @ transform
    c = anomalies(slope * d + change)
    best = -(b * c).sum(axis=1) / (c * c).sum(axis=1).clip(1e-300)  # it minimises the spread
    own = np.where(best < 1, lagged.std(axis=1) / (slope * d).std(axis=1).clip(1e-300), 1)
    return lagged + own.clip(0, 1)[:, None] * slope * d + best.clip(0, 1)[:, None] * change


def smooth(
    system: System, x: Floats, time: Floats, values: Floats, normals: Floats
) -> tuple[Floats, Floats, float]:
    """Return the filter's members by time, the smoother's, and the log-likelihood.

    x holds at time[0], and `values` (interval, sensor) at the later times, with NaN for none.
    `normals` are standard, by (interval, step, variable, member).
    """
    filtered, links, log_likelihood = [x], [], 0.0
    for start, stop, y, drawn in zip(time[:-1], time[1:], values, normals, strict=True):
        prior = forecast(system, x, start, stop, drawn)
        x, lagged, removed, log_density = analysis(system, prior, x, y)
        growth = system.inflation * removed
        added = system.noise**2 * (stop - start) / x.var(axis=1, ddof=1)
        x = x + (np.sqrt(1 + growth) - 1)[:, None] * anomalies(x)
        if system.taper is not None:
            lagged = lagged + (np.sqrt(1 + growth) - 1)[:, None] * anomalies(lagged)
        filtered.append(x)
        links.append((lagged, x, 1 + np.maximum(growth - added, 0).mean()))
        log_likelihood += log_density

    smoothed = [x]
    for link in reversed(links):
        smoothed.append(smoother_step(system, smoothed[-1], *link))
    return np.array(filtered), np.array(smoothed[::-1]), log_likelihood
