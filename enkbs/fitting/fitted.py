"""A finished fit as users get it: a model, a table, and a Dataset that holds everything."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.display import as_html
from enkbs.base.kinds import Kind
from enkbs.base.options import option
from enkbs.base.rounding import to_match
from enkbs.errors import InputError, listing, warn
from enkbs.fitting.by_particles import fit_by_particles
from enkbs.fitting.by_scoring import fit_parameters
from enkbs.fitting.check import second_opinion
from enkbs.fitting.comparison import compare_with_records
from enkbs.fitting.degeneracy import unbounded_likelihood
from enkbs.fitting.memory_order import ORDERS, enough_memory, with_order
from enkbs.fitting.search import Effort, Fit, started_at_the_record
from enkbs.models.model import Model
from enkbs.models.runs import covariance_rows

COLUMNS = "estimate", "std_error", "lower", "upper"
_CONFLICT = 3.5  # standard deviations of a prior
_SHOWN_RUNS = 20
_METHODS = {"enkbs": fit_parameters, "particles": fit_by_particles}


@dataclass(frozen=True, repr=False)
class Fitted:
    """What `fit` found. It prints as its table.

    Attributes
    ----------
    model
        The model with the estimates as its guesses, and with their covariance.
    history
        `estimate`, `std_error`, `lower` and `upper` by parameter; `covariance`; `path` by
        (iteration, parameter); and the fit beside the records.
    """

    model: Model
    history: xr.Dataset

    @property
    def table(self) -> pd.DataFrame:
        """The table has each parameter's estimate, standard error and 95% interval."""
        return self.history[list(COLUMNS)].to_dataframe()

    @property
    def log_likelihood(self) -> float:
        return float(self.history["log_likelihood"])

    @property
    def aic(self) -> float:
        """Akaike's criterion. Of two models of the same record, the lower is the better."""
        return float(self.history["aic"])

    @property
    def converged(self) -> bool:
        return bool(self.history["converged"])

    def __str__(self) -> str:
        many = any(len(by_run) > _SHOWN_RUNS for by_run in self.model.per_run.values())
        shown = self._rounded().to_string(
            max_rows=2 * len(self.model.unknowns) + 10 if many else None
        )
        return f"{shown}\n{self._notes()}"

    def __repr__(self) -> str:
        return f"{self.model}\n\n{self}" if self.model.equations else str(self)

    def _repr_html_(self) -> str:
        equations = str(self.model) if self.model.equations else ""
        return as_html(equations, self._rounded(), self._notes())

    def _rounded(self) -> pd.DataFrame:
        def end(value: float, error: float) -> str:
            """An end that is far smaller than the standard error keeps two digits of its own."""
            return to_match(value, abs(value) if 0 < abs(value) < error / 100 else error)

        rows = {
            name: [
                to_match(row.estimate, row.std_error),
                to_match(row.std_error, row.std_error),
                f"{end(row.lower, row.std_error)} to {end(row.upper, row.std_error)}",
            ]
            for name, row in self.table.iterrows()
        }
        return pd.DataFrame.from_dict(
            rows, "index", columns=["estimate", "std error", "95% interval"]
        )

    def _notes(self) -> str:
        history, notes = self.history, self.history.attrs
        profiled, weak, priors = (
            listing(history["parameter"].values[history[key].values]) if key in history else ""
            for key in ("profiled", "weak", "has_prior")
        )
        lines = [
            f"Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}",
            priors
            and f"The estimates and intervals use the priors of {priors}. The log-likelihood does "
            f"not include their log density, which is {float(history['log_prior']):.2f}.",
            profiled and f"Intervals from the profile likelihood: {profiled}",
            weak and f"The record hardly decides {weak}, so all errors allow for more of it.",
            notes.get("worst_residuals") and f"Worst residuals: {notes['worst_residuals']}",
            notes.get("time_note"),
            "doubt" in notes and "This fit cannot be trusted; the warning says why.",
        ]
        return "\n".join(str(line) for line in lines if line)


def fit_model(problems: Sequence[Problem], effort: Effort, method: str, check: bool) -> Fitted:
    if method not in _METHODS:
        raise InputError(f"The method of a fit is enkbs or particles, not {method!r}.")
    guess, widened = started_at_the_record(problems)
    guess = guess.with_runs([problem.run for problem in problems])
    problems = [problem.with_model(guess) for problem in problems]
    problems, fit = _with_enough_memory(with_order(problems, ORDERS[0]), effort, method)
    guess = replace(guess, memory_order=problems[0].model.memory_order)
    fit = fit._replace(doubt=fit.doubt or unbounded_likelihood(problems, fit))
    if not fit.doubt:
        warn_of_trouble(fit, effort, {}, "Fix one of them, or measure more.")
        if check and method != "particles":
            fit = fit._replace(doubt=second_opinion(problems, fit, effort))
    if fit.doubt:
        warn(fit.doubt)
    names = fit.space.names
    estimate = fit.optimum.point.values
    covariance = fit.uncertainty.covariance
    model = guess.with_parameters(**fit.space.named(estimate)).with_mean_of_runs()
    if fit.optimum.converged and np.isfinite(covariance).all():
        model = model.with_covariance(covariance_rows(model.unknowns, names, covariance))

    error = fit.uncertainty.std_error
    assert fit.ends
    log_likelihood = fit.optimum.point.run.log_likelihood
    data = {
        "estimate": ("parameter", estimate),
        "std_error": ("parameter", error),
        "lower": ("parameter", fit.ends.lower),
        "upper": ("parameter", fit.ends.upper),
        "profiled": ("parameter", fit.ends.profiled),
        "weak": ("parameter", fit.ends.mixed),
        "on_bound": ("parameter", np.isin(names, fit.on_bound)),
        "covariance": (("parameter", "other"), covariance),
        "log_likelihood": log_likelihood,
        "aic": 2 * len(names) - 2 * log_likelihood,
        "converged": fit.optimum.converged,
        "path": (("iteration", "parameter"), np.array([one.values for one in fit.history])),
        "path_log_likelihood": ("iteration", [one.log_likelihood for one in fit.history]),
        "annealing": ("iteration", [one.annealing for one in fit.history]),
    }
    if priors := fit.space.priors:
        data["log_prior"] = sum(one.log_density(estimate[i]) for i, one in priors.items())
        data["has_prior"] = "parameter", np.isin(range(len(names)), list(priors))
    coords = {"parameter": names, "other": names, "iteration": np.arange(len(fit.history))}
    attributes = {
        "kind": Kind.FIT.value,
        "seed": effort.stream.seed,
        "settings": json.dumps(fit.settings.model_dump()),
        "started_at_the_record": ", ".join(widened),
    } | ({"doubt": fit.doubt} if fit.doubt else {})
    attributes |= {"grid": str(model.grid)} if model.grid else {}
    comparison = compare_with_records([p.with_model(model) for p in problems], fit, effort.stream)
    history = xr.Dataset(data, coords, attributes | comparison.attrs)
    return Fitted(model, history.assign(comparison.data_vars))


def _with_enough_memory(
    problems: Sequence[Problem], effort: Effort, method: str
) -> tuple[Sequence[Problem], Fit]:
    """Fit, and go on from the estimates for as long as the delays need more memory at those."""
    while True:
        fit = _METHODS[method](problems, effort)
        model = problems[0].model.with_parameters(**fit.space.named(fit.optimum.point.values))
        if not model.delays:
            return problems, fit
        fitted = [problem.with_model(model) for problem in problems]
        order, doubt = enough_memory(fitted, model.memory_order)
        if order == model.memory_order:
            if doubt:
                warn(doubt)
            return problems, fit
        problems = with_order(fitted, order)


def warn_of_trouble(
    fit: Fit, effort: Effort, labels: Mapping[str, str], if_confounded: str
) -> None:
    def shown(names: Sequence[str]) -> str:
        return listing(labels.get(name, name) for name in names)

    if not fit.optimum.converged:
        spent = len(fit.history) >= effort.iterations
        remedy = (
            f"Raise {option('iterations')}, or go on from the result."
            if spent
            else "Try other guesses."
        )
        warn(
            f"The fit has not converged after {len(fit.history)} iterations, so neither its "
            f"estimates nor its error bars can be trusted. {remedy}"
        )
    deviations = zip(fit.space.priors, fit.optimum.point.deviations, strict=True)
    if strained := [fit.space.names[i] for i, size in deviations if abs(size) > _CONFLICT]:
        warn(
            f"The estimate of {shown(strained)} is more than {_CONFLICT:g} standard deviations "
            "from its prior mean, so the record and the prior disagree. Check the prior's units."
        )
    if fit.on_bound:
        warn(
            f"The estimate of {shown(fit.on_bound)} sits on a bound, so its interval is one-sided. "
            "If that value is plausible, you may fix the parameter there."
        )
    if fit.ends and fit.ends.open.any():
        names = shown(np.array(fit.space.names)[fit.ends.open].tolist())
        warn(
            f"The likelihood of {names} could not be followed to the end of its interval, which is "
            "therefore given up to its bound."
        )
    confounded = fit.uncertainty.confounded if fit.optimum.converged else []
    if idle := [names[0] for names in confounded if len(names) == 1]:
        warn(f"The record does not depend on {shown(idle)}, so no estimate of it can be made.")
    if groups := [shown(names) for names in confounded if len(names) > 1]:
        warn(f"The record cannot tell apart {'; nor '.join(groups[:4])}. {if_confounded}")
