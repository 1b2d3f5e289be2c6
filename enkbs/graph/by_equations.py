"""Test the links of series without a model, in equations with linear and quadratic terms."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.discovery.candidates import Candidates
from enkbs.discovery.constraints import Constraints
from enkbs.discovery.library import Library
from enkbs.errors import EnkbsError
from enkbs.fitting.search import Effort
from enkbs.graph import blank
from enkbs.graph.adequacy import correlated, innovations_of, shortcoming
from enkbs.graph.cycles import Cycles
from enkbs.graph.even_rows import EvenRows
from enkbs.graph.lags import p_value_by_lags
from enkbs.graph.links import (
    Links,
    Pair,
    cycle_terms,
    only_present,
    p_values_of,
    pairs_of,
    warn_of_squares,
)
from enkbs.graph.selection import Selected, bars_of_optional, by_forward_selection, with_all_terms

_FAST = 3.0  # a decay rate per step, which leaves 5% of a series' memory
_SCREEN = 0.7  # of a term's bar, which its rough score must reach for the exact one to be computed


class UnsuitableError(Exception):
    """The equations cannot be fitted to the record, or do not describe it."""


def by_equations(
    standard: Sequence[Problem],
    units: blank.Units,
    cycles: Cycles,
    level: float,
    effort: Effort,
    table: EvenRows | None,
) -> tuple[Links, blank.Equations]:
    """If there is a `table` for a regression to take over, give up at the first sign of a misfit.

    Otherwise go on to the end, and return the misfit as the doubt.
    """
    problems = blank.with_first_guess(standard)

    def flaw_of(selected: Selected) -> str:
        flaw = shortcoming(*innovations_of(problems, selected.optimum))
        if flaw and table:
            raise UnsuitableError(flaw)
        return flaw

    try:
        selected = _select_terms(problems, cycles, level, effort, table)
        flaw_of(selected)
        p_values = p_values_of(selected)
        p_values = {pair: max(p, p_value_by_lags(selected, *pair)) for pair, p in p_values.items()}
        selected = only_present(selected, p_values, level)
    except (EnkbsError, np.linalg.LinAlgError) as error:
        raise UnsuitableError(f"the fit failed ({str(error).rstrip('.')})") from error
    flaw = flaw_of(selected)
    warn_of_squares(selected)
    equations = _equations(selected)
    model = blank.in_own_units(equations, units, standard[0].model.time_unit)
    fast = _within_one_step(equations)
    return Links(model, p_values | dict.fromkeys(fast, 1.0), flaw, same_step=fast), equations


def _within_one_step(equations: blank.Equations) -> dict[Pair, int]:
    """Return the sign of each linear link whose effect keeps up with its cause, for both orders.

    Such a link would fit as well in the other direction, with other measurement errors.
    """
    found = {}
    for effect, terms in equations.terms.items():
        linear = {term: value for value, term in terms if term in equations.terms}
        if linear.pop(effect, 0.0) < -_FAST:
            for cause, value in linear.items():
                found[cause, effect] = found[effect, cause] = int(np.sign(value))
    return found


def _select_terms(
    problems: Sequence[Problem],
    cycles: Cycles,
    level: float,
    effort: Effort,
    table: EvenRows | None,
) -> Selected:
    """Fit the linear terms first, since they have a fast and exact likelihood."""
    guess = problems[0].model
    fixed, quadratic = blank.terms(guess.variables)
    fixed_in_time, optional_in_time = cycle_terms(problems, cycles)
    link_level = level / len(pairs_of(guess))

    def candidates(terms: list[str]) -> Candidates:
        library = Library(guess, fixed + fixed_in_time + terms)
        return Candidates(problems, library, Constraints(library, []))

    linear = with_all_terms(candidates([]), effort)
    innovations, names = innovations_of(problems, linear.optimum)
    if table and not optional_in_time:
        if flaw := correlated(innovations, names):
            raise UnsuitableError(flaw)
        bars = bars_of_optional(len(names), len(quadratic), link_level)
        if len(innovations) == len(problems) and not _may_be_quadratic(table, innovations, bars):
            return linear
    return by_forward_selection(
        linear, candidates(quadratic + optional_in_time), link_level, effort
    )


def _may_be_quadratic(
    table: EvenRows, innovations: Sequence[Floats], bars: tuple[float, float]
) -> bool:
    """Return whether an innovation is correlated with a product of two series.

    This screens for the score test, which takes a run of the ensemble for every term.
    """
    z = np.vstack(innovations)
    if z.shape != (len(table.places), len(table.names)):  # there are replicates
        return True
    before, after = table.filled[table.places - 1], table.filled[table.places]
    pairs = np.transpose(list(combinations_with_replacement(range(z.shape[1]), 2)))
    for effect, own in enumerate(z.T):
        middle = np.where(np.arange(z.shape[1]) == effect, before, (before + after) / 2)
        middle, own = middle[np.isfinite(own)], own[np.isfinite(own)]
        products = middle[:, pairs[0]] * middle[:, pairs[1]]
        linear = np.column_stack([np.ones(len(own)), middle])
        products -= linear @ np.linalg.lstsq(linear, products)[0]
        scores = (own @ products) ** 2 / ((products**2).sum(axis=0) + 1e-9)
        if (scores > _SCREEN * np.where((pairs != effect).any(axis=0), *bars)).any():
            return True
    return False


def _equations(selected: Selected) -> blank.Equations:
    candidates, values = selected.candidates, selected.optimum.point.values
    fitted, names = candidates.at(values).parameters, candidates.model.variables
    terms = {
        name: [(one, term) for one, term in zip(row, candidates.library.names, strict=True) if one]
        for name, row in zip(names, candidates.coefficients(values), strict=True)
    }
    noise, errors = ([fitted[f"_{kind}_{name}"] for name in names] for kind in ("noise", "error"))
    return blank.Equations(terms, noise, errors)
