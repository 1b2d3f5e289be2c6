"""Test the links of stochastic equations that the user has written, or that a library gives."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.settings import Search, checked
from enkbs.causality.paths import effective_names
from enkbs.discovery.candidates import Candidates
from enkbs.discovery.constraints import Constraints
from enkbs.discovery.library import Library
from enkbs.errors import InputError, listing, warn
from enkbs.fitting.fitted import fit_model
from enkbs.fitting.search import Effort, started_at_the_record
from enkbs.graph.adequacy import innovations_of, shortcoming
from enkbs.graph.cycles import Cycles
from enkbs.graph.selection import Selected, from_library, terms_of_link
from enkbs.graph.significance import (
    best_fit,
    holm_adjusted,
    p_value_among_terms,
    p_value_in_equations,
)
from enkbs.models.model import Model

Pair: TypeAlias = tuple[str, str]  # a cause and an effect
PValues: TypeAlias = dict[Pair, float]
EQUATIONS, REGRESSION = "equations", "regression"


class Links(NamedTuple):
    """What the test that decided has found."""

    model: Model
    p_values: PValues  # NaN where a constraint demands the link
    doubt: str  # why that test does not describe the record either, and what to try
    test: str = EQUATIONS
    reason: str = ""  # why the equations did not decide
    lags_and_signs: Mapping[Pair, tuple[float, int]] = {}  # of a regression
    same_step: Mapping[Pair, int] = {}  # the signs of the undirected links, for both orders


def doubt_of_model(flaw: str) -> str:
    return flaw and (
        f"The model does not describe the record, so the graph cannot be trusted: {flaw}. It may "
        "lack a delay, a cycle or a hidden variable. Improve the model, or leave it out, so that a "
        "regression can decide."
    )


def pairs_of(model: Model) -> list[tuple[str, str]]:
    return [
        (cause, effect)
        for cause in model.row_names
        for effect in model.variables
        if cause != effect
    ]


def with_a_library(
    problems: Sequence[Problem], cycles: Cycles, level: float, effort: Effort
) -> Links:
    guess, _ = started_at_the_record(problems)
    problems = [problem.with_model(guess) for problem in problems]
    search = checked(Search, guess.discovery)
    if search.add is not None or isinstance(search.library, dict):
        raise InputError("A graph needs one `library` for all the equations, and takes no `add`.")
    own = Library(guess, search.library).names
    library = Library(guess, [*own, *chain(*cycle_terms(problems, cycles))])
    candidates = Candidates(
        problems, library, Constraints(library, search.constraints).require_equations("A graph")
    )
    selected = from_library(candidates, effort)
    p_values = p_values_of(selected)
    selected = only_present(selected, p_values, level)
    flaw = shortcoming(*innovations_of(problems, selected.optimum))
    warn_of_squares(selected)
    model = candidates.identified(selected.optimum.point.values)
    return Links(model, p_values, doubt_of_model(flaw))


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
    p_values = dict.fromkeys(pairs_of(model), 1.0) | _adjusted(written, p_value)
    return Links(model, p_values, doubt_of_model(shortcoming(*innovations_of(problems, full))))


def cycle_terms(problems: Sequence[Problem], cycles: Cycles) -> tuple[list[str], list[str]]:
    times: Floats = np.concatenate([problem.time for problem in problems])
    return cycles.terms(times.min(), times.max(), np.median(np.diff(problems[0].time)))


def p_values_of(selected: Selected) -> PValues:
    pairs = pairs_of(selected.candidates.model)
    return _adjusted(pairs, lambda *pair: p_value_among_terms(selected, *pair))


def only_present(selected: Selected, p_values: PValues, level: float) -> Selected:
    kept = selected.kept.copy()
    for pair in (pair for pair, p_value in p_values.items() if p_value > level):
        kept &= ~terms_of_link(selected.candidates, *pair)
    return selected.refitted(kept)


def warn_of_squares(selected: Selected) -> None:
    """A square tells the size of its cause but not the sign, so it hardly moves a Gaussian."""
    candidates, kept = selected.candidates, selected.kept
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
