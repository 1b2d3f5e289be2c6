"""Test a link by the likelihood ratio for dropping it from its effect's equation."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats
from enkbs.errors import EnkbsError
from enkbs.fitting.scoring import Derivatives, Optimum
from enkbs.fitting.search import Effort, twin_optimiser
from enkbs.fitting.space import space_of
from enkbs.fitting.uncertainty import invert
from enkbs.graph.selection import TOLERANCE, Selected, terms_of_link
from enkbs.models.expressions import Expression
from enkbs.models.model import Model
from enkbs.models.parameters import Range

_MIN_WALD = 4.0  # under this Wald statistic, no refit could make a link significant
_TIED = 0.03  # a coefficient is refitted if its correlation with the link's terms is higher
_ITERATIONS = 15
_LEVEL = "_level"


def p_value_among_terms(selected: Selected, cause: str, effect: str) -> float:
    """The record chose the terms, so the p-value is divided by the prior weight of that choice."""
    from scipy.special import chdtrc

    link = terms_of_link(selected.candidates, cause, effect)
    space, without = selected.space(selected.kept), selected.space(selected.kept & ~link)
    degrees = space.directions.shape[1] - without.directions.shape[1]
    if not (link & selected.kept).any():
        return 1.0
    if (link & selected.candidates.constraints.required.ravel()).any():
        return math.nan
    optional = link & np.isfinite(selected.odds)
    share = selected.odds[optional & selected.kept].prod() / (1 + selected.odds[optional]).prod()
    share *= selected.share
    return min(float(chdtrc(degrees, max(_likelihood_ratio(selected, link), 0.0)) / share), 1.0)


def _likelihood_ratio(selected: Selected, link: Flags) -> float:
    """Return twice the loss of log-likelihood. The refit starts at the conditional mean."""
    top, optimiser = selected.optimum.point, selected.optimiser
    space, without = selected.space(selected.kept), selected.space(selected.kept & ~link)
    of_link = np.isin(space.leaders, np.flatnonzero(link))
    covariance = selected.belief(~selected.optimum.on_bound | of_link).covariance
    at = np.flatnonzero(link & selected.kept)
    errors = np.sqrt(covariance.diagonal()) + 1e-300
    correlation = (covariance / errors / errors[:, None])[:, at]
    pull = np.linalg.pinv(correlation[at], 1e-10) @ (top.values / errors)[at]
    wald = float((top.values / errors)[at] @ pull)
    if wald < _MIN_WALD:
        return wald
    shifted = top.values + (-errors * (correlation @ pull)).clip(*space.reach(top.values))
    dropped = np.flatnonzero(~selected.kept | link).tolist()
    starts = (selected.candidates.onto(values, dropped) for values in (shifted, top.values))
    points = filter(None, (optimiser.attempt(space, one, top, follow=False) for one in starts))
    start = max(points, key=lambda point: point.log_posterior, default=None)
    if start is None:
        return wald
    # A spread on its bound has no correlation to show, yet may have to take over from the link.
    loose = (np.abs(correlation).max(axis=1) < _TIED) & (np.arange(len(errors)) < len(link))
    with suppress(EnkbsError):
        start = optimiser.maximise(without.holding(loose), start, 4 * TOLERANCE, _ITERATIONS).point
    return 2 * (top.log_posterior - start.log_posterior)


def p_value_in_equations(
    problems: Sequence[Problem], full: Optimum, cause: str, effect: str, effort: Effort
) -> float:
    """Test against the same equations with a fitted constant in place of the cause."""
    from scipy.special import chdtrc

    first = problems[0]
    usual = np.nanmean(first.probes(200)[1][:, first.model.row_names.index(cause)])
    model = held_constant(first.model, cause, effect, float(usual))
    reduced = best_fit([problem.with_model(model) for problem in problems], effort)
    ratio = 2 * (full.point.log_posterior - reduced.point.log_posterior)
    return float(chdtrc(max(_rank(full) - _rank(reduced), 1), max(ratio, 0.0)))


def held_constant(model: Model, cause: str, effect: str, guess: float) -> Model:
    assert model.equations
    right = model.equations[effect]
    program = tuple(_LEVEL if item == cause else item for item in right.program)
    equations = {**model.equations, effect: Expression(right.text, program)}
    model = replace(
        model,
        parameters={**model.parameters, _LEVEL: guess},
        unknowns={**model.unknowns, _LEVEL: model.bounds.get(cause, Range())},
        covariance=None,
    )
    return model.with_equations(equations)


def best_fit(problems: Sequence[Problem], effort: Effort) -> Optimum:
    """Fit from the model's own values, on the same random numbers for any model."""
    model = problems[0].model
    optimiser = twin_optimiser(problems, effort)
    space = space_of(model, list(model.unknowns))
    values = np.array([model.parameters[name] for name in space.names])
    start = optimiser.start(space, values, np.zeros(len(model.variables)))
    if not space.names:
        return Optimum(start, Derivatives(values, values, np.zeros((0, 0))), True, values > 0)
    return optimiser.maximise(space, start, TOLERANCE)


def _rank(optimum: Optimum) -> int:
    """Count the combinations of the parameters that the record identifies."""
    information = optimum.derivatives.information
    return int((invert(information)[1] > 1e-6).sum()) if information.size else 0


def holm_adjusted(p_values: Floats) -> Floats:
    """Return the least family-wise level at which each link would pass, by the method of Holm."""
    order = np.argsort(p_values)  # NaN comes last
    adjusted = np.empty_like(p_values)
    remaining = np.isfinite(p_values).sum() - np.arange(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * remaining).clip(max=1)
    return adjusted
