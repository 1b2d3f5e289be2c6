"""The points from which a search for terms starts, besides the first guess."""

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.discovery.candidates import Candidates
from enkbs.errors import InputError
from enkbs.fitting.search import Start

_FACTORS = np.array([3, 1 / 3, 10, 1 / 10])  # on a guess
_DECAY = 20.0  # of the shortest wave, in e-foldings from one time of the record to the next
_SELECTIVE = 5.0  # how much faster a term must damp the shortest wave than one of eight points


def other_starts(candidates: Candidates) -> list[Start]:
    """Return other guesses for a parameter inside a term, such as K in x/(K + x).

    The coefficients can nearly make up for a wrong one, so a search seldom moves it far. If the
    records allow a regression, only the guess at which that fits best is returned.
    """
    model = candidates.model
    inside = set().union(*(term.names for term in candidates.library.expressions))
    names = [name for name in candidates.names if name in inside]
    guess = np.array([model.parameters[name] for name in names])
    ranges = [model.unknowns[name] for name in names]
    starts = [
        np.where(np.arange(len(names)) == i, value, guess)
        for i, (low, high) in enumerate(ranges)
        for value in (guess[i] * _FACTORS if guess[i] else np.log(_FACTORS))
        if low < value < high
    ]

    def at(values: Floats) -> Candidates:
        return candidates.with_guesses(dict(zip(names, values.tolist(), strict=True)))

    def start_at(values: Floats) -> Start:
        other = at(values)
        return Start(other.values(other.first_coefficients), other.regressions())

    if not starts or (found := candidates.differences) is None:
        return [start_at(values) for values in starts]

    def misfit(values: Floats) -> float:
        try:
            return float(np.log(at(values).regression(found)[1] + 1e-300).sum())
        except InputError:  # a term is not defined there
            return np.inf

    from scipy.optimize import minimize

    ends = [minimize(misfit, one, method="Nelder-Mead", bounds=ranges) for one in starts]
    best = min(ends, key=lambda end: end.fun)
    return [start_at(best.x)] if np.isfinite(best.fun) else []


def damped(candidates: Candidates) -> Floats:
    """Return the guess's coefficients, with more of the terms that damp a grid's shortest waves.

    Without that damping, nearly any change of a derivative's coefficient makes those waves grow
    without limit, and the search cannot move.
    """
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
    """By term, return the growth rate from rest of a small wave of field i along axis a."""
    library = candidates.library
    model = library.model
    assert model.grid
    indices = model.grid.indices(model.grid.cells)[model.grid.factors.index(model.grid.axes[a])]
    wave = np.cos(2 * np.pi * indices / points)
    states = np.zeros((model.size + len(model.inputs), 2))
    states[model.rows([model.variables[i]])] = 1e-6 * np.outer(wave, [1, -1])
    with np.errstate(all="ignore"):
        terms = library.field.at(
            candidates.problems[0].time[0],
            states,
            candidates.problems[0].with_model(model).model.values,
        )
        response = ((terms[:, 0] - terms[:, 1]) / 2e-6).reshape(-1, model.points)
    return np.nan_to_num(np.median(response[:, wave == 1], axis=1), posinf=0, neginf=0)
