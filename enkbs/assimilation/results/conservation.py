"""A check that `bounds` have not broken a conservation law of the model.

A member that crosses a bound is put back on it, and no other variable makes up for that. So shares
that should sum to 1 can drift away from it, with nothing amiss in the innovations.
"""

import numpy as np
import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.errors import listing, warn

_MAX_VARIABLES = 200
_DRIFT = 0.25  # of the spreads of the variables in the sum, added in quadrature
_NEAR_A_BOUND = 3.0  # standard deviations
_ROUNDING = 1e-9


def check_conservation(problem: Problem, result: xr.Dataset, thin: int) -> None:
    """Warn if the estimate of a sum that the model conserves changes with time."""
    model = problem.model
    is_plain = not (model.step or model.grid or model.events or model.delays)
    if not (model.bounds and is_plain and 1 < model.size <= _MAX_VARIABLES):
        return
    stage = "smoother" if "smoother_mean" in result else "filter"
    rows = np.arange(len(problem.time))[::thin]
    mean = problem.states(rows)[:, : model.size]
    std = np.zeros_like(mean)
    estimated = model.rows(result["variable"].values)
    mean[:, estimated], std[:, estimated] = result[f"{stage}_mean"], result[f"{stage}_std"]
    clearance = np.minimum(mean - model.limits[0], model.limits[1] - mean)
    near = (clearance < _NEAR_A_BOUND * std).any(axis=0)
    if not near.any():
        return
    for weights in _conserved_sums(problem, np.hypot(mean, std).max(axis=0) + 1e-300):
        involved = weights != 0
        # The filter is right to revise an uncertain sum, for as long as values arrive.
        is_revised = stage == "filter" and _is_uncertain(problem, weights)
        first = problem.time[rows].searchsorted(result["last_measured"]) if is_revised else 0
        sums = mean[first:] @ weights
        spreads = np.linalg.norm(std[first:] * weights, axis=1)
        if involved.sum() < 2 or not (near & involved).any() or not sums.size:
            continue
        excess = np.abs(sums - sums[0]) - _DRIFT * np.maximum(spreads, spreads.mean())
        if excess[k := excess.argmax()] > _ROUNDING * np.abs(sums[0]):
            names = np.array(model.variables)
            warn(
                f"The bounds move the means: the model conserves {_written(weights, names)}, but "
                f"its estimate goes from {sums[0]:.4g} to {sums[k]:.4g} at "
                f"t = {problem.time[rows[first + k]]:g}, because members are clipped to the bounds "
                f"of {listing(names[near & involved])}. Let the noise vanish at a bound, as "
                "sqrt(x) does at 0, or define one variable as the remainder of the sum."
            )
            return


def _conserved_sums(problem: Problem, sizes: Floats) -> Floats:
    """Find weights, as (sum, variable), under which the drift and the noise cancel at random
    states."""
    from scipy.linalg import null_space, qr

    model = problem.model
    generator = np.random.default_rng(0)
    rows = generator.integers(len(problem.time), size=3 * model.size + 20)
    low, high = np.maximum(model.limits[0], -sizes), np.minimum(model.limits[1], sizes)
    states = problem.states(rows)
    states[:, : model.size] = low + (high - low) * generator.random((len(rows), model.size))
    rates = model.drift.along(problem.time[rows], states, model.values)
    roots = model.noise_along(problem.time[rows], states)[:20]
    if model.noise_columns == 1:
        roots = roots * np.eye(model.size)
    moves = np.vstack([rates, *roots.mT]) / sizes
    lengths = np.linalg.norm(moves, axis=1)
    usable = np.isfinite(lengths) & (lengths > 0)
    basis = null_space(moves[usable] / lengths[usable, None], _ROUNDING).T
    if not basis.size:
        return basis
    # In echelon form, each sum has as few variables as it can.
    leading = qr(basis, pivoting=True)[2][: len(basis)]
    echelon = np.linalg.solve(basis[:, leading], basis)
    weights = np.where(np.abs(echelon) > 1e-6, echelon / sizes, 0.0)
    return np.asarray(weights / weights[range(len(weights)), (weights != 0).argmax(axis=1), None])


def _is_uncertain(problem: Problem, weights: Floats) -> bool:
    model = problem.model
    root = model.initial_joint.root if model.initial_joint else np.diag(model.initial_std)
    separately = np.linalg.norm(weights * model.initial_std)
    return bool(problem.past or np.linalg.norm(weights @ root) > 1e-3 * separately)


def _written(weights: Floats, names: np.ndarray) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {abs(weight):.3g}*{name}".replace(" 1*", " ")
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")
