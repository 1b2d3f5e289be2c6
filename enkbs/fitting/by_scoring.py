"""The default fit of a model's unknown parameters, from a guess that may be poor."""

from collections.abc import Sequence

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.errors import InputError, listing, warn
from enkbs.fitting.error_bars import error_bars
from enkbs.fitting.hessian import with_observed_information, without_spike
from enkbs.fitting.incidental import with_adjusted_intervals
from enkbs.fitting.scoring import FisherScoring
from enkbs.fitting.search import (
    Effort,
    Fit,
    Search,
    Start,
    Strategy,
    refit_and_widen,
    require_enough_values,
)
from enkbs.fitting.space import only_spreads, space_of

_STRATEGY = Strategy(tolerance=0.1)
_NOTICEABLE = 2.0  # the factor on a standard error from which refinement gives a warning


def fit_parameters(problems: Sequence[Problem], effort: Effort) -> Fit:
    model = problems[0].model
    if not model.unknowns:
        raise InputError(
            "The model has no unknown parameter. Write one as, for example, "
            "`parameters: {a: {guess: 1, min: 0}}`."
        )
    guesses = model.unknown_values
    require_enough_values(problems, len(guesses))
    space, guess = space_of(model, list(guesses)), np.array(list(guesses.values()))
    search = Search(problems, space, effort, _STRATEGY)
    spreads = only_spreads(problems[0], space.names)
    start, _ = search.approach([Start(guess)], spreads)
    optimiser, auxiliary = search.optimiser, search.optimiser.auxiliary()
    optimum = optimiser.maximise(space, start, search.final_tolerance)
    while True:
        optimum = with_observed_information(auxiliary, space, optimum)
        if not optimum.converged and optimiser.budget > 0:  # the search has stalled
            optimum = without_spike(auxiliary, space, optimum, start)
        bars = error_bars(auxiliary, space, optimum, guess, spreads)
        # The gradient vanishes at a spread of 0, so a search can stop short of the optimum.
        if bars.higher is None:
            break
        optimum = optimiser.maximise(space, bars.higher, search.final_tolerance)
        optimum = optimum._replace(converged=optimum.converged and optimiser.budget >= 0)
    on_bound = [space.names[i] for i in np.flatnonzero(optimum.on_bound) if optimum.converged]
    settings = optimiser.likelihood.settings
    fit = Fit(space, optimum, bars.uncertainty, on_bound, search.history, settings, bars.ends)
    fit = with_adjusted_intervals(auxiliary, fit)
    return _refined(fit, optimiser) if optimum.converged and search.refine() else fit


def _refined(fit: Fit, optimiser: FisherScoring) -> Fit:
    """Refit under the finer filter. The intervals move with the estimates, and widen with them."""
    assert fit.ends
    space = fit.space
    optimum, uncertainty = refit_and_widen(optimiser, space, fit.optimum.point, fit.uncertainty)
    with np.errstate(all="ignore"):
        factors = np.nan_to_num(uncertainty.std_error / fit.uncertainty.std_error, nan=1, posinf=1)
    if unsettled := np.array(space.names)[factors > _NOTICEABLE].tolist():
        warn(
            f"The estimate of {listing(unsettled)} still moves with the members and the radius, "
            "which now makes up most of its error bar. More of both would narrow it."
        )
    old, new = fit.optimum.point.values, optimum.point.values
    lower, upper = (
        (new + factors * (end - old)).clip(space.low, space.high)
        for end in (fit.ends.lower, fit.ends.upper)
    )
    return fit._replace(
        optimum=optimum,
        uncertainty=uncertainty,
        settings=optimiser.likelihood.settings,
        ends=fit.ends._replace(lower=lower, upper=upper),
    )
