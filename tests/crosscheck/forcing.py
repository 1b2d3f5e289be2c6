"""Random functions of time, which drive a model or set the size of its noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

STEPWISE = "constant", "switch", "pulse", "pulse train", "weekends", "held input"
CONTINUOUS = "sine", "rise", "bump", "linear input"
SHIFTED = "delayed held input", "delayed linear input", "backfilled input"


class Forcing(NamedTuple):
    kind: str
    text: str  # in the plain time `s`
    at: Callable  # the same in NumPy
    breaks: np.ndarray  # between two of these times it is smooth, and slow enough to integrate
    column: tuple | None = None  # of an input: its name, its kind, its times and its values


def draw_forcing(random, rows, name, kinds=STEPWISE + CONTINUOUS):
    """Its values lie between 0 and 1."""
    kind = str(random.choice(kinds))
    end = rows[-1]
    start = float(random.choice([random.uniform(0, end), random.choice(rows[:-1])], p=[0.8, 0.2]))
    width = 10 ** random.uniform(-5, 0)
    period = float(random.choice([1, 0.5, 2, random.uniform(0.2, 3)]))
    cycles = period * np.arange(end / period + 1)
    if kind == "constant":
        return Forcing(kind, "1", np.ones_like, np.empty(0))
    if kind == "switch":
        return Forcing(kind, f"(s > {start})", lambda s: 1.0 * (s > start), np.array([start]))
    if kind == "pulse":
        stop = start + width
        text = f"where({start} <= s < {stop}, 1, 0)"
        return Forcing(kind, text, lambda s: 1.0 * (start <= s) * (s < stop), np.r_[start, stop])
    if kind == "pulse train":
        width *= period / 2
        text = f"(s - {period}*floor(s/{period}) < {width})"
        return Forcing(
            kind, text, lambda s: 1.0 * (s % period < width), np.r_[cycles, cycles + width]
        )
    if kind == "weekends":
        weekend = period * 5 / 7
        text = f"where(s - {period}*floor(s/{period}) >= {weekend}, 1, 0)"
        breaks = np.r_[cycles, cycles + weekend]
        return Forcing(kind, text, lambda s: 1.0 * (s % period >= weekend), breaks)
    if kind == "sine":
        text = f"(1 - cos(2*pi*s/{period}))/2"
        breaks = np.arange(0, end, period / 4)
        return Forcing(kind, text, lambda s: np.sin(np.pi * s / period) ** 2, breaks)
    if kind == "rise":
        text = f"(1 - exp(-s/{period}))^2"
        return Forcing(kind, text, lambda s: np.expm1(-s / period) ** 2, cycles)
    if kind == "bump":
        text = f"exp(-((s - {start})/{width})^2)"
        breaks = start + width * np.arange(-6, 7)
        return Forcing(kind, text, lambda s: np.exp(-(((s - start) / width) ** 2)), breaks)
    # An input has a short pulse among its values, and rows of its own between those of the record.
    own = np.r_[0, end, start, start + width / 2, start + width, random.uniform(0, end, 2)]
    times = np.unique(own[own <= end])
    values = np.where(times == start + width / 2, 1.0, random.choice([0, 0, 0.3], len(times)))
    if kind == "backfilled input":
        column = name, "backfill", times, values
        return Forcing(kind, name, lambda s: values[times.searchsorted(s)], times, column)
    if kind == "delayed held input":
        return _delayed(random, _held(kind, name, times, values))
    if kind == "delayed linear input":
        return _delayed(random, _interpolated(kind, name, times, values))
    return (_held if kind == "held input" else _interpolated)(kind, name, times, values)


def _held(kind, name, times, values):
    column = name, "hold", times, values
    return Forcing(kind, name, lambda s: values[times.searchsorted(s, "right") - 1], times, column)


def _delayed(random, forcing):
    """The lag may be a whole number of rows. The input's past is 0, or else it is stated."""
    lag = float(random.choice([1, 2, 10 ** random.uniform(-3, 0.5)], p=[0.2, 0.1, 0.7]))
    past = float(random.choice([0, 0.5]))
    return forcing._replace(
        text=f"delay({forcing.text}, {lag}*unit{f', {past}' * bool(past)})",
        at=lambda s: np.where(s < lag, past, forcing.at(np.maximum(s - lag, 0))),
        breaks=forcing.breaks + lag,
    )


def _interpolated(kind, name, times, values):
    column = name, "linear", times, values
    return Forcing(kind, name, lambda s: np.interp(s, times, values), times, column)


def nodes(edges):
    """The times and the weights of a Gauss-Legendre rule between each two edges."""
    points, weights = np.polynomial.legendre.leggauss(8)
    middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    return (middles[:, None] + halves[:, None] * points).ravel(), np.outer(halves, weights).ravel()


def edges_between(start, stop, *forcings):
    breaks = np.concatenate([[start, stop], *(one.breaks for one in forcings)])
    return np.unique(breaks[(breaks >= start) & (breaks <= stop)])


def mean_of(forcing, rows, power=1):
    """Its mean over the record, so that a short pulse can be scaled up to have an effect."""
    times, weights = nodes(edges_between(0, rows[-1], forcing))
    return max(float(weights @ forcing.at(times) ** power) / rows[-1], 1e-5)
