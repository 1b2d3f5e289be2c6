"""Recognise a likelihood that has no maximum.

If the start is exact and is fitted, it can match the first observation exactly. Process noise can
explain all the later ones, so the likelihood grows without limit as the observation error vanishes.
"""

from collections.abc import Sequence

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.errors import listing
from enkbs.fitting.search import Fit

_COLLAPSED = 1e-4  # the least variance of an innovation, over the median one


def unbounded_likelihood(problems: Sequence[Problem], fit: Fit) -> str:
    """Return a warning if the search has run into that limit, and otherwise no text."""
    model = problems[0].model
    starts = {
        name: None
        for (variable, part), formula in model.initial_formulas.items()
        if part == "mean" and not model.initial_std[model.rows([variable])].any()
        for name in sorted(formula.names & model.unknowns.keys())
    }
    variances = fit.optimum.point.run.variances
    variances = variances[variances > 0]
    if model.is_silent or not (starts and variances.size):
        return ""
    if variances.min() > _COLLAPSED * np.median(variances):
        return ""
    return (
        f"The likelihood has no maximum here. The start {listing(starts)} matches the first "
        "observation exactly, so the likelihood grows without limit as the observation error goes "
        "to 0. Give that error a value, a `prior` or a `min` above 0."
    )
