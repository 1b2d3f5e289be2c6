"""Test whether a model describes its record, by lagged correlations of its innovations."""

from collections.abc import Sequence

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.residuals import misfit
from enkbs.base.arrays import Floats
from enkbs.fitting.comparison import by_record
from enkbs.fitting.scoring import Optimum

LAGS = 12
_FALSE_ALARM = 2e-3  # the probability for a whole record, if the model is right
_MIN_CORRELATION = 0.1
_GROSS = 6.0  # standard deviations


def innovations_of(problems: Sequence[Problem], fit: Optimum) -> tuple[list[Floats], list[str]]:
    """Return the innovations of the records that have the first one's columns, and those names."""
    names = list(problems[0].roles.observed)
    scores = zip(by_record(problems, fit.point.run.scores(False)), problems, strict=True)
    return [z for z, problem in scores if list(problem.roles.observed) == names], names


def shortcoming(records: Sequence[Floats], names: Sequence[str]) -> str:
    """Describe the worst flaw in the innovations, which are by (time, column), or return ""."""
    innovations = np.vstack(records)
    sizes = np.abs(np.nan_to_num(innovations))
    if found := correlated(records, names):
        return found
    if sizes.max() > _GROSS:
        name = names[sizes.max(axis=0).argmax()]
        return f"{name} has a value {sizes.max():.0f} standard deviations from its prediction"
    return misfit(innovations, names)


def correlated(records: Sequence[Floats], names: Sequence[str]) -> str:
    """Describe the clearest correlation between two innovations, or return ""."""
    from scipy.special import ndtri

    gap = np.full((LAGS, len(names)), np.nan)
    innovations = np.vstack([part for record in records for part in (record, gap)])
    z, present = np.nan_to_num(innovations), np.isfinite(innovations).astype(float)
    limit = -ndtri(_FALSE_ALARM / (2 * (LAGS + 1) * len(names) ** 2))
    worst, found = limit, ""
    for lag in range(LAGS + 1):
        pairs = (present[: len(z) - lag].T @ present[lag:]).clip(1)
        correlations = z[: len(z) - lag].T @ z[lag:] / pairs
        sizes = np.abs(correlations) * np.sqrt(pairs) * (np.abs(correlations) > _MIN_CORRELATION)
        if lag == 0:
            np.fill_diagonal(sizes, 0.0)
        i, j = np.unravel_index(sizes.argmax(), sizes.shape)
        if sizes[i, j] > worst:
            worst, found = sizes[i, j], _described(names[i], names[j], lag, correlations[i, j])
    return found


def _described(first: str, second: str, lag: int, correlation: float) -> str:
    if lag == 0:
        return f"the prediction errors of {first} and {second} are correlated ({correlation:.2f})"
    return (
        f"the prediction errors of {second} are correlated ({correlation:.2f}) with those of "
        f"{first} {lag} row(s) earlier"
    )
