"""How often the confidence intervals of a fit cover the truth, on records of a known model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from enkbs.api.estimation import smooth
from enkbs.api.fitting import fit
from enkbs.assimilation.results.diagnostics import scores
from enkbs.experiments.constructed import lorenz63
from enkbs.models.model import Model
from enkbs.models.simulation import simulate
from enkbs.noise.streams import NumpyStream
from enkbs.paper.config import Coverage

_OUTLIER_SHARE = 0.05
_OUTLIER_STD = 20  # in units of the observation error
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
    start = true.initial_mean + true.initial_std * stream.normal(len(true.variables))
    started = true.with_initial(dict(zip(true.variables, start, strict=True)))
    record = simulate(started, span.duration, span.dt, stream, substeps=span.substeps)
    factors = span.scatter ** np.tanh(stream.normal(len(true.parameters)))
    guesses = zip(true.parameters, true.values * factors, strict=True)
    return record, true.with_parameters(**{name: {"guess": x, "min": 0} for name, x in guesses})


def fit_one_record(name: str, span: Coverage, stream: NumpyStream) -> Iterator[dict[str, Any]]:
    """Yield a row for each parameter that has a true value. The smoother gets the true values."""
    true = measured_model(name, span.error)
    record, guess = record_and_guess(true, span, stream)
    judged = dict(true.parameters)
    if name in _ROBUST:
        _add_outliers(record, _OUTLIER_STD * judged.pop("e"), stream)
        robust = {"x": {"error": "e", **_ROBUST[name]}}
        true, guess = true.with_measurements(robust), guess.with_measurements(robust)
    observed = list(true.measurements)
    fitted = fit(guess, record, observe=observed, seed=stream)
    smoothed = smooth(true, record, observe=observed, seed=stream.twin())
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
