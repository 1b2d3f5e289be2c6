"""Other guesses for a parameter that stands inside a term, as K does in x/(K + x).

The coefficients can nearly make up for a wrong one, so a search seldom moves it far.
"""

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.discovery.candidates import Candidates
from enkbs.errors import InputError

_FACTORS = np.array([3, 1 / 3, 10, 1 / 10])  # on a guess


def other_starts(candidates: Candidates) -> list[Candidates]:
    """If the records allow a regression, only the start at which that fits best."""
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

    if not starts or (found := candidates.differences) is None:
        return [at(values) for values in starts]

    def misfit(values: Floats) -> float:
        try:
            return float(np.log(at(values).regression(found)[1] + 1e-300).sum())
        except InputError:  # a term is not defined there
            return np.inf

    from scipy.optimize import minimize

    ends = [minimize(misfit, one, method="Nelder-Mead", bounds=ranges) for one in starts]
    return [at(min(ends, key=lambda end: end.fun).x)]
