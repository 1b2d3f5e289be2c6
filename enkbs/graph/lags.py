"""A second test of a link, by regression on the last few rows.

The equations have no delays, and would make up for one with false links. A regression makes false
links of measurement error and of coarse steps instead. So a link must pass both tests.
"""

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.graph.even_rows import EVEN
from enkbs.graph.selection import Selected, terms_of_link

_LAGS = 4
_ROWS_PER_REGRESSOR = 5  # with fewer complete rows there is no test
_COMPLETE = 0.5  # with a smaller share of complete rows, the test would miss too many links


def p_value_by_lags(selected: Selected, cause: str, effect: str) -> float:
    """Make the F-test of the cause's lags and other terms; return 0 if the record allows none."""
    from scipy.special import fdtrc

    candidates = selected.candidates
    names = candidates.model.variables
    row = names.index(effect)
    own = selected.kept.reshape(candidates.shape)[row] & ~np.isin(candidates.library.names, names)
    of_link = terms_of_link(candidates, cause, effect).reshape(candidates.shape)[row]
    tested = np.append(np.tile(np.array(names) == cause, _LAGS), of_link[own])
    table = np.vstack(
        [_rows(selected, number, own, row) for number in range(len(candidates.problems))]
    )
    complete = table[np.isfinite(table).all(axis=1)]
    if len(complete) < max(_ROWS_PER_REGRESSOR * len(tested), _COMPLETE * len(table)):
        return 0.0
    design, target = complete[:, :-1], complete[:, -1]
    full, reduced = (_residual_squares(one, target) for one in (design, design[:, ~tested]))
    count, freedom = int(tested.sum()), len(target) - len(tested)
    return float(
        fdtrc(count, freedom, max(reduced - full, 0.0) / count / (full / freedom + 1e-300))
    )


def _rows(selected: Selected, number: int, terms: np.ndarray, effect: int) -> Floats:
    """Tabulate the lags, the other terms at the row before, and the effect; NaN across a gap."""
    library, problem = selected.candidates.library, selected.candidates.problems[number]
    values = problem.columns(library.model.variables)
    others = library.field.along(problem.time, values, library.model.values)[:, terms]
    steps = np.diff(problem.time)
    even = np.where(np.abs(steps / np.median(steps) - 1) < EVEN, 1.0, np.nan)[:, None]
    rows = np.arange(_LAGS, len(values))
    lags = [values[rows - lag] * even[rows - lag] for lag in range(1, _LAGS + 1)]
    return np.hstack([*lags, others[rows - 1], values[rows, effect, None]])


def _residual_squares(design: Floats, target: Floats) -> float:
    return float(np.sum((target - design @ np.linalg.lstsq(design, target)[0]) ** 2))
