"""A start on a grid that damps the shortest waves.

Without that, nearly any change of a derivative's coefficient makes them grow without limit, and a
search is walled in.
"""

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.discovery.candidates import Candidates

_DECAY = 20.0  # of the shortest wave, in e-foldings from one time of the record to the next
_SELECTIVE = 5.0  # how much faster a term must damp it than a wave of eight points


def damped(candidates: Candidates) -> Floats:
    """The guess's coefficients, with more of the term that singles out each shortest wave."""
    model = candidates.library.model
    coefficients = candidates.first_coefficients.copy()
    interval = np.median(np.concatenate([np.diff(one.time) for one in candidates.problems]))
    for i in range(len(model.variables)):
        for a in range(len(model.grid.axes) if model.grid else 0):
            short, long = (_growth(candidates, i, a, points) for points in (2, 8))
            selectivity = np.abs(short) / (np.abs(long) + 1e-6 * np.abs(short).max() + 1e-300)
            j = int((selectivity * (np.abs(short) > 1e-3 * np.abs(short).max())).argmax())
            lacking = _DECAY / interval + coefficients[i] @ short
            if selectivity[j] > _SELECTIVE and lacking > 0:
                coefficients[i, j] -= lacking / short[j]
    return coefficients


def _growth(candidates: Candidates, i: int, a: int, points: int) -> Floats:
    """By term, the rate at which it makes a small wave of field i along axis a grow from rest."""
    library = candidates.library
    model = library.model
    assert model.grid
    indices = np.indices(model.grid.shape)[a].ravel()
    wave = np.cos(2 * np.pi * indices / points)
    states = np.zeros((model.size + len(model.inputs), 2))
    states[model.rows([model.variables[i]])] = 1e-6 * np.outer(wave, [1, -1])
    with np.errstate(all="ignore"):
        terms = library.field.at(candidates.problems[0].time[0], states, model.values)
        response = ((terms[:, 0] - terms[:, 1]) / 2e-6).reshape(-1, model.points)
    return np.nan_to_num(np.median(response[:, wave == 1], axis=1), posinf=0, neginf=0)
