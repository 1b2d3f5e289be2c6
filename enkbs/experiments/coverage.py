"""How often the confidence intervals of a fit cover the truth, on records of a known model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from enkbs.api.estimation import smooth
from enkbs.api.fitting import fit
from enkbs.assimilation.results.diagnostics import scores
from enkbs.experiments.constructed import lorenz63
from enkbs.io.observations import read_observations
from enkbs.models.model import Model
from enkbs.models.simulation import simulate
from enkbs.noise.streams import NumpyStream
from enkbs.paper.config import Coverage

_OUTLIER_SHARE = 0.05
_OUTLIER_STD = 20  # in units of the observation error
_STARTS = {"1": 10, "2": 25, "3": 60, "4": 130}
_HARVESTS = 3  # in each run
_ROBUST: dict[str, dict[str, Any]] = {
    "outliers": {"distribution": "contaminated", "share": _OUTLIER_SHARE},
    "outliers_by_student": {"distribution": "student", "degrees": 4},
}


def measured_model(name: str, error: float | None) -> Model:
    """Build a model with one observed column. All its parameters are to be fitted."""
    with_error = {"x": {"error": "e"}}
    match name:
        case "linear":
            parameters: dict[str, Any] = {"a": 0.4, "k": 1, "q": 0.7, "e": error}
            equations = {"x": "y - a*x", "y": "-k*x"}
            return Model.from_equations(
                equations, {"x": 0, "y": "q"}, parameters, measurements=with_error
            )
        case "counts":  # about one at each time
            parameters = {"a": 0.15, "q": 0.4, "level": 0.8}
            counted = {"count": {"value": "level*exp(x)", "distribution": "poisson"}}
            return Model.from_equations(
                {"x": "-a*x"}, "q", parameters, {"x": {"std": 0.7}}, measurements=counted
            )
        case "epidemic":
            return Model.from_equations(
                {"S": "-infections", "I": "infections - I/4"},
                {"S": 0, "I": "q*I"},
                {"beta": 0.5, "rho": 0.05, "q": 0.1},
                {"S": 9990, "I": 10},
                definitions={"infections": "beta*S*I/1e4"},
                measurements={
                    "cases": {"value": "rho*infections", "total": True, "distribution": "poisson"}
                },
                bounds={"I": {"min": 0}},
            )
        case "outliers" | "outliers_by_student":
            parameters = {"a": 0.1, "q": 0.3, "e": error}
            return Model.from_equations({"x": "-a*x"}, "q", parameters, measurements=with_error)
        case "harvests":  # in each run, n starts at a value of its own
            return Model.from_equations(
                {"n": "r*n*(1 - n/K)"},
                "q*n",
                {
                    "r": 0.4,
                    "K": 100,
                    "q": 0.05,
                    "e": error or 0,
                    "n0": {"guess": 20, "per_run": _STARTS},
                },
                {"n": "n0"},
                measurements={"count": {"value": "n", "error": "e"}},
                events={"cut": {"n": "n*(1 - cut)"}},
            )
        case "delay":  # Mackey and Glass (1977)
            return Model.from_equations(
                {"x": "b*delay(x, tau)/(1 + delay(x, tau)^10) - g*x"},
                "q",
                {"tau": 17, "b": 0.2, "g": 0.1, "q": 0.01, "e": error or 0},
                {"x": {"mean": 0.9, "std": 0.2}},
                measurements=with_error,
            )
    system = lorenz63()
    return Model.from_equations(
        {v: right.text for v, right in (system.equations or {}).items()},
        "q",
        {**system.parameters, "q": 1, "e": error or 0},
        {v: {"mean": x} for v, x in zip("xyz", system.initial_mean, strict=True)},
        measurements=with_error,
    )


def record_and_guess(true: Model, span: Coverage, stream: NumpyStream) -> tuple[xr.Dataset, Model]:
    """Simulate a record from a draw of `initial`, and perturb every parameter for a first guess."""
    return _record(true, span, stream), _guess(true, span, stream)


def _record(true: Model, span: Coverage, stream: NumpyStream) -> xr.Dataset:
    start = true.initial_mean + true.initial_std * stream.normal(len(true.variables))
    started = true.with_initial(dict(zip(true.variables, start, strict=True)))
    cuts = _harvests(true, span, stream) if true.events else None
    return simulate(started, span.duration, span.dt, stream, substeps=span.substeps, inputs=cuts)


def _harvests(true: Model, span: Coverage, stream: NumpyStream) -> xr.Dataset:
    """Take between 30% and 70% at a few of the rows."""
    rows = round(span.duration / span.dt)
    chosen = np.sort(np.argsort(stream.normal(rows))[:_HARVESTS])
    shares = 0.5 + 0.2 * np.tanh(stream.normal(_HARVESTS))
    return read_observations({"time": span.dt * chosen, "cut": shares}, true)


def _guess(true: Model, span: Coverage, stream: NumpyStream) -> Model:
    factors = span.scatter ** np.tanh(stream.normal(len(true.parameters)))
    guesses = zip(true.parameters, true.values * factors, strict=True)
    return true.with_parameters(
        **{name: {"guess": x, "min": 0, "per_run": name in true.per_run} for name, x in guesses}
    )


def fit_one_record(name: str, span: Coverage, stream: NumpyStream) -> Iterator[dict[str, Any]]:
    """Yield a row for each parameter that has a true value. The smoother gets the true values."""
    true = measured_model(name, span.error)
    models = [true.for_run(run) for run in _STARTS] if true.per_run else [true]
    records = [_record(model, span, stream) for model in models]
    guess = _guess(true, span, stream)
    judged = true.all_values
    if true.per_run:
        del judged["n0"]
    if name in _ROBUST:
        _add_outliers(records[0], _OUTLIER_STD * judged.pop("e"), stream)
        robust = {"x": {"error": "e", **_ROBUST[name]}}
        models, guess = [true.with_measurements(robust)], guess.with_measurements(robust)
    observed = list(true.measurements)
    fitted = fit(guess, records, observe=observed, seed=stream)
    smoothed = smooth(models[0], records[0], observe=observed, seed=stream.twin())
    table = fitted.table
    for parameter, value in judged.items():
        row = table.loc[parameter]
        yield {
            "parameter": parameter,
            "held": row["lower"] <= value <= row["upper"],
            "z": (row["estimate"] - value) / row["std_error"],
            "converged": fitted.converged,
            "fit_doubted": "doubt" in fitted.history.attrs,
            "smoother_doubted": "doubt" in smoothed.attrs,
            "state_coverage": scores(smoothed).xs("smoother", level="stage")["coverage"].mean(),
        }


def _add_outliers(record: xr.Dataset, size: float, stream: NumpyStream) -> None:
    values = record["measurements"].values[:, 0]
    chosen = np.argsort(stream.normal(len(values)))[: round(_OUTLIER_SHARE * len(values))]
    values[chosen] += size * stream.normal(len(chosen))
