"""The three ways from a record to its links: without a model, with a library, or with equations."""

import re
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats
from enkbs.base.settings import Search, checked
from enkbs.causality.paths import effective_names
from enkbs.discovery.candidates import Candidates
from enkbs.discovery.constraints import Constraints
from enkbs.discovery.library import Library
from enkbs.errors import InputError, listing, warn
from enkbs.fitting.fitted import fit_model
from enkbs.fitting.scoring import Optimum
from enkbs.fitting.search import Effort, started_at_the_record
from enkbs.graph import blank
from enkbs.graph.cycles import Cycles
from enkbs.graph.lags import p_value_by_lags
from enkbs.graph.selection import Selected, by_forward_selection, from_library, terms_of_link
from enkbs.graph.significance import (
    best_fit,
    holm_adjusted,
    p_value_among_terms,
    p_value_in_equations,
)
from enkbs.models.expressions import NAME, NUMBER
from enkbs.models.model import Model

PValues: TypeAlias = dict[tuple[str, str], float]  # by cause and effect


class Links(NamedTuple):
    model: Model
    p_values: PValues  # NaN where a constraint demands the link
    optimum: Optimum  # of that model


def pairs_of(model: Model) -> list[tuple[str, str]]:
    return [
        (cause, effect)
        for cause in model.row_names
        for effect in model.variables
        if cause != effect
    ]


def without_a_model(
    problems: Sequence[Problem], cycles: Cycles, level: float, effort: Effort
) -> Links:
    units = blank.units_of(problems)
    standard = blank.standardised(problems, units)
    guess = standard[0].model
    in_steps = cycles._replace(periods=tuple(period / units.step for period in cycles.periods))
    fixed, optional = (
        own + more
        for own, more in zip(
            blank.terms(guess.variables), _cycle_terms(standard, in_steps), strict=True
        )
    )
    library = Library(guess, fixed + optional)
    candidates = Candidates(standard, library, Constraints(library, []))
    selected = by_forward_selection(candidates, len(fixed), level / len(pairs_of(guess)), effort)
    p_values = _p_values(selected)
    p_values = {pair: max(p, p_value_by_lags(selected, *pair)) for pair, p in p_values.items()}
    selected = _only_present(selected, p_values, level)

    values = selected.optimum.point.values
    names = {name: blank.standard_name(name) for name in guess.variables} | {"t": "steps"}
    terms = [
        re.sub(rf"{NUMBER}|{NAME}(?![\w(])", lambda match: names.get(match[0], match[0]), term)
        for term in library.names
    ]
    equations = {
        name: [(value, term) for value, term in zip(row, terms, strict=True) if value]
        for name, row in zip(guess.variables, candidates.coefficients(values), strict=True)
    }
    model = blank.in_own_units(equations, candidates.at(values), units, problems[0].model.time_unit)
    return Links(model, p_values, selected.optimum)


def with_a_library(
    problems: Sequence[Problem], cycles: Cycles, level: float, effort: Effort
) -> Links:
    guess, _ = started_at_the_record(problems)
    problems = [problem.with_model(guess) for problem in problems]
    search = checked(Search, guess.discovery)
    if search.add is not None or isinstance(search.library, dict):
        raise InputError("A graph needs one `library` for all the equations, and takes no `add`.")
    own = Library(guess, search.library).names
    library = Library(guess, [*own, *chain(*_cycle_terms(problems, cycles))])
    candidates = Candidates(
        problems, library, Constraints(library, search.constraints).require_equations("A graph")
    )
    selected = from_library(candidates, effort)
    p_values = _p_values(selected)
    selected = _only_present(selected, p_values, level)
    return Links(candidates.identified(selected.optimum.point.values), p_values, selected.optimum)


def with_equations(
    problems: Sequence[Problem], cycles: Cycles, level: float, effort: Effort
) -> Links:
    """Fit the equations and test their links. No term is dropped."""
    model = problems[0].model
    if cycles.periods or cycles.trend:
        raise InputError("Write the season or the trend in the model's equations, as terms in t.")
    if model.unknowns:
        model = fit_model(
            problems, effort._replace(stream=effort.stream.twin()), "enkbs", False
        ).model
        problems = [problem.with_model(model) for problem in problems]
    full = best_fit(problems, effort)

    def p_value(cause: str, effect: str) -> float:
        assert model.equations
        if cause not in effective_names(model.equations[effect], model.parameters):
            return 1.0
        return p_value_in_equations(problems, full, cause, effect, effort)

    written = [
        (cause, effect)
        for cause, effect in pairs_of(model)
        if cause in (model.equations or {})[effect].names
    ]
    return Links(model, dict.fromkeys(pairs_of(model), 1.0) | _adjusted(written, p_value), full)


def _cycle_terms(problems: Sequence[Problem], cycles: Cycles) -> tuple[list[str], list[str]]:
    times: Floats = np.concatenate([problem.time for problem in problems])
    return cycles.terms(times.min(), times.max(), np.median(np.diff(problems[0].time)))


def _p_values(selected: Selected) -> PValues:
    pairs = pairs_of(selected.candidates.model)
    return _adjusted(pairs, lambda *pair: p_value_among_terms(selected, *pair))


def _only_present(selected: Selected, p_values: PValues, level: float) -> Selected:
    kept = selected.kept.copy()
    for pair in (pair for pair, p_value in p_values.items() if p_value > level):
        kept &= ~terms_of_link(selected.candidates, *pair)
    _warn_of_squares(selected.candidates, kept)
    return selected.refitted(kept)


def _warn_of_squares(candidates: Candidates, kept: Flags) -> None:
    """A square tells the size of its cause but not the sign, so it hardly moves a Gaussian."""
    monomials = candidates.library.monomials * candidates.shape[0]
    squared = [
        f"{cause} → {effect}"
        for cause, effect in pairs_of(candidates.model)
        for j in np.flatnonzero(kept & terms_of_link(candidates, cause, effect))
        if monomials[j] == (cause, cause)
    ]
    if squared:
        warn(
            f"{listing(squared)} acts through the square of the cause, which ACI and CIR hardly "
            "see, so they understate it."
        )


def _adjusted(pairs: Sequence[tuple[str, str]], p_value: Callable[[str, str], float]) -> PValues:
    adjusted = holm_adjusted(np.array([p_value(*pair) for pair in pairs]))
    return dict(zip(pairs, adjusted.tolist(), strict=True))
