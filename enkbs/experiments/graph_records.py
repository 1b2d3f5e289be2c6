"""Records whose links are known, made without the library."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from enkbs.base.arrays import Flags, Floats

FAMILIES = "chain", "common driver", "loop", "quadratic", "intermittent", "delayed", "discrete"
_STEP, _SUBSTEPS, _SPIN_UP = 0.5, 25, 100
_DELAY = 2  # rows
_RATES = 0.01, 3.0  # the range of decay rates, per row, of a series without links


class Known(NamedTuple):
    record: pd.DataFrame
    links: Flags  # (cause, effect)


def independent(size: int, rows: int, generator: np.random.Generator) -> Known:
    """Each series is AR(1) with its own observation error, which is zero for a third of them."""
    memories = np.exp(-np.exp(generator.uniform(np.log(_RATES[0]), np.log(_RATES[1]), size)))
    values = generator.standard_normal((rows, size))
    for k in range(1, rows):
        values[k] = memories * values[k - 1] + np.sqrt(1 - memories**2) * values[k]
    errors = generator.choice([0.0, 0.4, 1.0], size)
    return Known(_measured(values, errors, generator), np.zeros((size, size), bool))


def linked(
    family: str, size: int, rows: int, error: float, generator: np.random.Generator
) -> Known:
    """Couplings have random signs and sizes. The graph is a chain, a tree or a ring."""
    links = np.eye(size, k=1, dtype=bool)
    if family == "common driver":
        parents = (np.arange(size) - 1) // 2
        links = np.equal.outer(range(size), parents)
    links[-1, 0] = family == "loop"
    strengths = generator.uniform(0.5, 0.9, links.shape)
    couplings = links * strengths * generator.choice([-1, 1], links.shape)
    rates = generator.uniform(0.5, 1.0, size)
    if family == "loop":  # with negative feedback, so that it is stable
        couplings[-1, 0] *= -np.sign(couplings[links].prod())
        rates += 0.3
    if family == "discrete":
        path = _autoregression(0.6 * couplings, generator.uniform(0.2, 0.7, size), rows, generator)
    else:
        path = _diffusion(_driving(family, couplings), rates, rows, generator)
    return Known(_measured(path, error * path.std(axis=0), generator), links)


def _driving(family: str, couplings: Floats) -> Callable[[Floats, int], Floats]:
    """Return the coupling term, as a function of the path so far and the index of its last step."""
    odd = np.arange(len(couplings)) % 2 == 1
    stretches = (37 + 11 * np.arange(len(couplings))) * _SUBSTEPS

    def drive(path: Floats, k: int) -> Floats:
        causes = path[k - _DELAY * _SUBSTEPS] if family == "delayed" else path[k]
        if family == "quadratic":  # every second link, or the tails would grow without end
            causes = np.where(odd, causes, np.minimum(causes**2, 9.0) - 0.7)
        if family == "intermittent":  # each on for half of the time, in stretches of its own
            causes = causes * 1.5 * (k // stretches % 2)
        return causes @ couplings

    return drive


def _diffusion(
    drive: Callable[[Floats, int], Floats], rates: Floats, rows: int, generator: np.random.Generator
) -> Floats:
    h = _STEP / _SUBSTEPS
    path = np.zeros(((rows + _SPIN_UP) * _SUBSTEPS, len(rates)))
    noise = np.sqrt(h) * generator.standard_normal(path.shape)
    for k in range(len(path) - 1):
        path[k + 1] = path[k] + h * (drive(path, k) - rates * path[k]) + noise[k]
    return path[_SPIN_UP * _SUBSTEPS :: _SUBSTEPS]


def _autoregression(
    couplings: Floats, memories: Floats, rows: int, generator: np.random.Generator
) -> Floats:
    """Each link has a lag of one to three rows."""
    lags = generator.integers(1, 4, len(memories))
    path = generator.standard_normal((rows + _SPIN_UP, len(memories)))
    for k in range(3, len(path)):
        path[k] += memories * path[k - 1] + path[k - lags, range(len(lags))] @ couplings
    return path[_SPIN_UP:]


def _measured(path: Floats, errors: Floats, generator: np.random.Generator) -> pd.DataFrame:
    values = path + errors * generator.standard_normal(path.shape)
    names = [f"x{i + 1}" for i in range(path.shape[1])]
    return pd.DataFrame(values, pd.Index(_STEP * np.arange(len(path)), name="time"), names)
