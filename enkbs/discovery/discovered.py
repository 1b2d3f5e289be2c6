"""Run a discovery either way, and gather what it found."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from enkbs.assimilation.choice import choose
from enkbs.assimilation.continuous import advice
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results import residuals
from enkbs.base.display import as_html
from enkbs.base.kinds import Kind
from enkbs.base.options import option
from enkbs.base.settings import Search, Settings
from enkbs.discovery.by_entropy import Discovery
from enkbs.discovery.by_likelihood import Found, search_terms
from enkbs.discovery.candidates import Candidates, noise_name
from enkbs.discovery.constraints import Constraints
from enkbs.discovery.held_noise import wrong_noises
from enkbs.discovery.history import (
    BY_TERM,
    DIMENSIONS,
    identified_model,
    warn_of_unobservable,
    written_equations,
)
from enkbs.discovery.library import Library
from enkbs.errors import InputError, listing, warn
from enkbs.fitting.comparison import by_record
from enkbs.fitting.fitted import warn_of_trouble
from enkbs.fitting.memory_order import enough_memory, with_order
from enkbs.fitting.search import Effort, started_at_the_record
from enkbs.io.tables.writing import table
from enkbs.models.fields import Field
from enkbs.models.model import Model

_SAMPLE_ROWS = 2000
_ROUNDING = 1e-3  # residuals below this share of a column's increments are no misfit


@dataclass(frozen=True, repr=False)
class Discovered:
    """What `discover` found. It prints as its equations.

    Attributes
    ----------
    model
        The identified model, which every other function accepts.
    history
        `coefficients` by (iteration, equation, term), with `std_error` by (equation, term) if the
        terms were chosen by likelihood.
    """

    model: Model
    history: xr.Dataset

    def __str__(self) -> str:
        return written_equations(self.history)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        terms = table(self).set_index(["equation", "term"])
        return as_html(str(self), terms[terms["coefficient"] != 0])


def by_entropy(
    problems: Sequence[Problem], search: Search, settings: Settings, effort: Effort
) -> Discovered:
    if len(problems) > 1:
        raise InputError(
            "Causation entropy takes one record. For several, use `select: likelihood`."
        )
    (problem,) = problems
    if not problem.roles.hidden:
        raise InputError(
            "Causation entropy needs a hidden variable, and all are observed. Use `select: "
            f"likelihood`, or name the observed ones with {option('observe')}."
        )
    discovery = Discovery(problem, search, settings, effort.stream, threads=effort.threads)
    if discovery.library.delays:
        raise InputError("Causation entropy cannot take a delay. Use `select: likelihood`.")
    discovery.library.warn_of_dropped_terms()
    if discovery.split.ignored:
        warn(
            f"Causation entropy ignores {listing(discovery.split.ignored)}; "
            "`select: likelihood` does not."
        )
    advice.check_steps(discovery.split)
    history = discovery.run(effort.iterations, None, _sample_rows(problem), effort.progress)
    remedy = (
        "Causation entropy shrinks with the step: lower the threshold, or use `select: likelihood`."
    )
    warn_of_unobservable(problem.model, history, discovery.problem.roles.observed, remedy)
    varying = history["coefficients"].values[-1][:, ~history["constant"].values]
    if empty := [
        name for name, row in zip(problem.model.variables, varying, strict=True) if not row.any()
    ]:
        warn(f"No term of the equation of {listing(empty)} reached the threshold. {remedy}")
    used = search.model_copy(update={"threshold": discovery.threshold})
    return Discovered(
        identified_model(problem.model, history).with_discovery(used.written()), history
    )


def by_likelihood(problems: Sequence[Problem], search: Search, effort: Effort) -> Discovered:
    guess, _ = started_at_the_record(problems)
    problems = [problem.with_model(guess) for problem in problems]
    library = Library.of(guess, search)
    library.warn_of_dropped_terms()
    constraints = Constraints(library, search.constraints)
    candidates, found, binding = _within_inequalities(problems, constraints, (), effort)
    fitted = candidates.at(found.fit.optimum.point.values)
    order, doubt = enough_memory([one.with_model(fitted) for one in problems], guess.memory_order)
    if order > guess.memory_order:
        return by_likelihood(with_order(problems, order), search, effort)
    if doubt:
        warn(doubt)
    if wrong := wrong_noises(problems, candidates, found, effort):
        candidates, found, binding = _within_inequalities(problems, constraints, wrong, effort)
        _warn_of_noises(wrong, guess, candidates.at(found.fit.optimum.point.values))
    history = _history(candidates, found, effort)
    settings = found.fit.settings.model_dump() | search.written() | {"select": "likelihood"}
    history.attrs = {
        "kind": Kind.DISCOVERY.value,
        "seed": effort.stream.seed,
        "settings": json.dumps(settings),
    }

    labels = [f"{name}:{term}" for name in guess.variables for term in library.names]
    shown = dict(zip(candidates.names, labels, strict=False))
    history.attrs |= {"step": guess.step.dt} if guess.step and guess.equations else {}
    history.attrs["rival"] = _describe_rival(found, labels)
    history.attrs |= _notes(guess if library.adding else None, binding)
    extra = found.fit.optimum.point.extra
    lacks_a_term = bool((extra > found.floor).any())
    history.attrs["misfit"] = _check_innovations(candidates, found, quietly=lacks_a_term)
    # A noise or an error that comes out as 0 is a result: there simply is none.
    space, values = found.fit.space, found.fit.optimum.point.values
    vanished = _spreads(candidates.model).intersection(
        np.array(space.names)[values - space.low < space.high - values]
    )
    on_bound = [name for name in found.fit.on_bound if name not in vanished]
    silent = (
        v
        for v, text in zip(guess.variables, _noises(candidates.model), strict=False)
        if text in vanished.intersection(found.fit.on_bound)
    )
    history.attrs["without_noise"] = " ".join(silent)
    warn_of_trouble(
        found.fit._replace(on_bound=on_bound), effort, shown, "Add constraints that pin them."
    )
    if lacks_a_term:
        needed = listing(
            f"{name} {size:.2g}" for name, size in zip(guess.variables, extra, strict=True) if size
        )
        warn(
            f"No equations in the library follow the record without noise, so some was allowed "
            f"({needed}). A term may be missing, or the system may have noise of its own."
        )
    seen = {name for one in problems[0].measurements.values() for name in one.value.names}
    if not library.adding:
        warn_of_unobservable(guess, history, sorted(seen), "A longer record may show a weak link.")
    model = candidates.identified(found.fit.optimum.point.values)
    return Discovered(model.with_discovery(search.written()), history)


def _within_inequalities(
    problems: Sequence[Problem], constraints: Constraints, freed: Sequence[str], effort: Effort
) -> tuple[Candidates, Found, list[str]]:
    """Search until no inequality is broken, and name those that had to be made equations."""
    binding: list[str] = []
    while True:
        candidates = Candidates(problems, constraints.library, constraints, freed)
        found = search_terms(candidates, effort)
        broken = constraints.broken(candidates.coefficients(found.fit.optimum.point.values))
        if broken is None:
            return candidates, found, binding
        binding.append(broken)
        try:
            constraints = constraints.binding(broken)
        except InputError:
            raise InputError(f"The constraint {broken!r} contradicts the others.") from None


def _notes(kept: Model | None, binding: Sequence[str]) -> dict[str, str]:
    notes = {"binding": "; ".join(binding)}
    if kept:
        texts = {name: one.text for name, one in (kept.equations or {}).items()}
        own = "(its step function)" if kept.step else "(its drift function)"
        notes["kept"] = json.dumps([texts.get(name, own) for name in kept.variables])
    return notes


def _noises(model: Model) -> tuple[str, ...]:
    return model.noise.texts if isinstance(model.noise, Field) and model.noise_columns == 1 else ()


def _spreads(model: Model) -> set[str]:
    return {*_noises(model), *(one.error.text for one in model.measurements.values())}


def _check_innovations(candidates: Candidates, found: Found, quietly: bool) -> str:
    """Warn as `smooth` does, and say how the innovations differ from white noise, if they do.

    A column that the equations follow to its rounding has no noise to check.
    """
    run, problems = found.fit.optimum.point.run, candidates.problems
    scores, errors = (by_record(problems, one) for one in (run.scores(False), run.residuals))
    z, e = np.vstack(scores), np.vstack(errors)
    problem = problems[0].with_model(candidates.at(found.fit.optimum.point.values))
    readings = np.vstack([one.readings(problem.roles.effects) for one in problems])
    for j, (residual, column) in enumerate(zip(e.T, readings.T, strict=True)):
        residual, increments = residual[np.isfinite(residual)], np.diff(column[np.isfinite(column)])
        if np.linalg.norm(residual) < _ROUNDING * np.linalg.norm(increments):
            z[:, j] = np.nan
    if not quietly:
        residuals.check_innovations(problem, found.fit.settings, z.T, e.T)
    return "" if problem.model.grid else residuals.misfit(z, problem.roles.effects)


def _warn_of_noises(names: Sequence[str], guess: Model, fitted: Model) -> None:
    given = dict(zip(guess.variables, guess.noise_sizes, strict=True))
    changes = (f"{v} ({fitted.parameters[noise_name(v)]:.2g}, not {given[v]:.2g})" for v in names)
    warn(
        f"The record plainly contradicts the model's noise for {listing(changes)}, which would "
        "bring in false terms. So it was estimated instead; write it as an unknown parameter."
    )


def _describe_rival(found: Found, labels: list[str]) -> str:
    """Describe how a model that is nearly as good differs, if there is one."""
    if found.rival is None:
        return ""
    kept = found.fit.space.directions.any(axis=1)
    changes = {"with": found.rival & ~kept, "without": kept & ~found.rival}
    named = {word: [labels[i] for i in np.flatnonzero(terms)] for word, terms in changes.items()}
    return " and ".join(f"{word} {listing(terms)}" for word, terms in named.items() if terms)


def _sample_rows(problem: Problem) -> slice:
    return slice(None, None, max(len(problem.time) // _SAMPLE_ROWS, 1))


def _history(candidates: Candidates, found: Found, effort: Effort) -> xr.Dataset:
    """It has the variables of `by_entropy`. Only the last iteration has a sample and entropies."""
    fit = found.fit
    first = candidates.problems[0]
    models = [candidates.at(one.values) for one in fit.history]
    coefficients = np.array([candidates.coefficients(one.values) for one in fit.history])
    significance = candidates.coefficients(found.significance)
    entropy = np.full_like(coefficients, np.nan)
    # This is the causation entropy that a regression with the same significance would have.
    entropy[-1] = 0.5 * np.log1p(significance / sum(len(p.time) - 1 for p in candidates.problems))

    hidden = [] if first.model.grid else first.roles.hidden
    time = first.record["time"].values[_sample_rows(first)]
    sample = np.full((len(models), len(time), len(hidden)), np.nan)
    if hidden:
        estimator = choose(first.with_model(models[-1]), fit.settings, effort.stream)
        sample[-1] = estimator.sample()[
            _sample_rows(first), np.isin(estimator.layout.variables, hidden)
        ]

    by_iteration = {
        "coefficients": coefficients,
        "causation_entropy": entropy,
        "selected": coefficients != 0,
        "noise": np.array([model.noise_sizes for model in models]),
        "sample": sample,
    }
    data: dict[str, Any] = {name: (DIMENSIONS[name], by_iteration[name]) for name in DIMENSIONS}
    library = candidates.library
    others = [
        name for name in candidates.names[candidates.count :] if not name.startswith("_noise_")
    ]
    at = [candidates.names.index(name) for name in others]
    data |= {
        "std_error": (BY_TERM[1:], candidates.coefficients(fit.uncertainty.std_error)),
        "significance": (BY_TERM[1:], significance),
        "significance_bar": (BY_TERM[1:], candidates.coefficients(found.bars)),
        "log_likelihood": ("iteration", [one.log_likelihood for one in fit.history]),
        "extra_noise": ("equation", fit.optimum.point.extra),
        "converged": fit.optimum.converged,
        "parameter_estimate": ("parameter", fit.optimum.point.values[at]),
        "parameter_std_error": ("parameter", fit.uncertainty.std_error[at]),
        "parameter_on_bound": ("parameter", np.isin(fit.space.names, fit.on_bound)[at]),
        "first_coefficients": (BY_TERM[1:], candidates.first_coefficients),
        "first_noise": ("equation", library.model.noise_sizes),
        "constant": ("term", library.constant),
        "stream_state": ("word", effort.stream.save()),
    }
    coords = {
        "iteration": np.arange(len(models)),
        "equation": list(library.model.variables),
        "term": library.names,
        "time": time,
        "variable": np.array(hidden, str),
        "parameter": np.array(others, str),
    }
    return xr.Dataset(data, coords)
