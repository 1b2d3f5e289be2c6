"""Estimates that allow for the uncertainty of a fitted model's parameters."""

from dataclasses import replace

import numpy as np
import xarray as xr

from enkbs.assimilation.choice import choose_to_smooth
from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.estimates import estimate
from enkbs.assimilation.results.recording import Output
from enkbs.assimilation.results.scores import rescored
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.errors import DivergenceError, InputError, warn
from enkbs.fitting.space import space_of
from enkbs.models.model import Model
from enkbs.noise.streams import Stream

_PAIRS = 24  # of antithetic draws, or one for each parameter if that is more
_MOMENTS = [
    (f"{stage}_{mean}", f"{stage}_{std}")
    for stage in ("filter", "smoother")
    for mean, std in (("mean", "std"), ("fitted", "fitted_std"))
] + [("filter_total_mean", "filter_total_std")]


def parameter_draws(model: Model) -> Floats:
    """Draw antithetic pairs with exactly the fit's mean and covariance, before bounds apply."""
    if model.covariance is None:
        raise InputError(
            "The model has no covariance of its parameters. `fit` writes one, if it converges and "
            "the record determines every parameter."
        )
    names = list(model.unknowns)
    pairs = max(_PAIRS, len(names))
    normals = np.linalg.qr(np.random.default_rng(0).standard_normal((pairs, len(names)))).Q
    scale = np.sqrt(model.covariance.diagonal()) + 1e-300
    values, vectors = np.linalg.eigh(model.covariance / scale / scale[:, None])
    shifts = np.sqrt(pairs) * normals @ (vectors * np.sqrt(values.clip(0))).T * scale
    centre = np.array([model.parameters[name] for name in names])
    space = space_of(model, names)
    draws = centre + np.vstack([shifts, -shifts])
    draws = np.where(draws < space.low, 2 * space.low - draws, draws)  # reflected, to stay inside
    return np.where(draws > space.high, 2 * space.high - draws, draws).clip(space.low, space.high)


def estimate_with_draws(
    problem: Problem, settings: Settings, stream: Stream, output: Output, rows: int, smoothing: bool
) -> xr.Dataset:
    """Run the estimator for each draw, and return the means and spreads of the mixture."""
    model = problem.model
    if problem.past:
        raise InputError("resume cannot be combined with parameter_uncertainty.")
    draws = parameter_draws(model)
    if output.keep_members:
        raise InputError("keep_members cannot be combined with parameter_uncertainty.")
    quiet = replace(output, progress=None)
    result = estimate(choose_to_smooth(problem, settings, stream), quiet, rows, smoothing).result

    def run(other: Model) -> xr.Dataset:
        estimator = choose_to_smooth(problem.with_model(other), settings, stream)
        return run_both(estimator, quiet) if smoothing else estimator.filter(quiet).estimates

    moments = [pair for pair in _MOMENTS if pair[0] in result]
    sums = {mean: np.zeros((2, *result[mean].shape)) for mean, _ in moments}
    failures = []
    for number, draw in enumerate(draws):
        try:
            other = run(
                model.with_parameters(**dict(zip(model.unknowns, draw.tolist(), strict=True)))
            )
        except DivergenceError as error:
            failures.append(error)
            continue
        for mean, std in moments:
            shift = other[mean].values - result[mean].values
            sums[mean] += shift, shift**2 + other[std].values ** 2
        output.report((number + 1) / len(draws))
    if len(failures) > len(draws) / 2:
        raise failures[0]
    if failures:
        warn(
            f"{len(failures)} of {len(draws)} draws of the parameters diverged and are left out, "
            f"so the spreads are too narrow. {failures[0]}"
        )
    result = result.copy()
    for mean, std in moments:
        shift, square = sums[mean] / (len(draws) - len(failures))
        result[mean] = result[mean] + shift
        result[std] = result[std].copy(data=np.sqrt(np.maximum(square - shift**2, 0)))
    return rescored(result)
