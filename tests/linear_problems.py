"""Linear problems with exact answers, and the means to compare a run with those."""

import kalman
import numpy as np
import pandas as pd

import enkbs
from enkbs import Model
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.estimator import Robust
from enkbs.base.settings import Settings
from enkbs.noise.streams import NumpyStream

KEYS = "filter_mean", "filter_std", "smoother_mean", "smoother_std"


def worst_error(result, expected, names, units=1.0):
    """In the exact standard deviations, or in 1e-6 where the answer is certain."""
    worst = 0.0
    for key in KEYS:
        std = expected[key.replace("mean", "std")]
        ours = result[key].sel(variable=names).values / units
        worst = max(worst, np.max(np.abs(ours - expected[key]) / (std + 1e-6)))
    return worst


def total(weights, names):
    return " + ".join(
        f"({weight!r})*{name}" for weight, name in zip(weights.tolist(), names, strict=True)
    )


def random_problem(seed):
    """A model in odd units with a record, and the exact answer in plain ones."""
    random = np.random.default_rng(seed)
    size, rows = random.integers(2, 5), 25
    names = [f"x{i}" for i in range(size)]
    drift = random.standard_normal((size, size)) * (random.random((size, size)) < 0.7)
    drift -= (np.linalg.eigvals(drift).real.max() + random.choice([0, 0.1, 1])) * np.eye(size)
    amplitudes = random.uniform(0.1, 1, size) * (random.random(size) < 0.6)
    root = amplitudes[:, None] * (
        random.standard_normal((size, size)) if seed % 4 == 0 else np.eye(size)
    )
    mean = random.standard_normal(size)
    std = random.uniform(0.1, 3, size) * (random.random(size) < 0.8)
    forcing, inputs = random.standard_normal((size, 2)), random.standard_normal((rows, 2))
    time = np.cumsum(random.choice([0.01, 0.1, 0.4, 3], rows, p=[0.2, 0.4, 0.3, 0.1]))
    pushed = kalman.pushes(drift, forcing, time, inputs, np.array([0, 1]))

    # The first variable is observed exactly, if noise reaches it; a mixture has an error.
    reached = amplitudes[0] > 0 or (drift[0] * amplitudes).any()
    looks = np.array([np.eye(size)[0], random.standard_normal(size)])
    errors = np.array([0 if reached else 0.1, 10 ** random.uniform(-2, 0)])
    states = [mean + std * random.standard_normal(size)]
    for length, push in zip(np.diff(time), pushed, strict=True):
        move, noise = kalman.transition(drift, root @ root.T, length)
        states.append(random.multivariate_normal(move @ states[-1] + push, noise))
    values = states @ looks.T + errors * random.standard_normal((rows, 2))
    values[1:][random.random((rows - 1, 2)) < 0.3] = np.nan
    values[-3:] = np.nan
    if reached:
        mean[0], std[0] = values[0, 0], 0
    expected = kalman.solve(drift, root, mean, std, looks, errors, time, values, pushed)

    units, tick = 10.0 ** random.integers(-12, 12, size), 10.0 ** random.integers(-6, 6)
    scaled = np.hstack([drift / units, forcing]) * units[:, None] / tick
    noise = root * units[:, None] / tick**0.5
    measurements = {"mix": {"value": total(looks[1] / units, names), "error": errors[1]}}
    if not reached:
        measurements["x0"] = {"error": errors[0] * units[0]}
    model = Model.from_equations(
        {name: total(row, [*names, "u", "v"]) for name, row in zip(names, scaled, strict=True)},
        noise if seed % 4 == 0 else noise.diagonal(),
        initial={
            n: {"mean": m, "std": s}
            for n, m, s in zip(names, mean * units, std * units, strict=True)
        },
        measurements=measurements,
        inputs={"u": "hold", "v": "linear"},
    )
    columns = time * tick, values[:, 0] * units[0], values[:, 1], *inputs.T
    record = pd.DataFrame(dict(zip(["time", "x0", "mix", "u", "v"], columns, strict=True)))
    scored = np.isfinite(values[int(reached) :, 0]).sum()
    expected["log_likelihood"] -= scored * np.log(units[0])
    return model, record, expected, units


def solved(drift, noise, mean, std, looks, errors, time, seed=0):
    """A record drawn from a linear model, and the exact answer."""
    drift, mean, std, looks, errors = (
        np.array(a, float) for a in (drift, mean, std, looks, errors)
    )
    root, random = np.diag(noise), np.random.default_rng(seed)
    states = [mean + std * random.standard_normal(len(mean))]
    for length in np.diff(time):
        move, covariance = kalman.transition(drift, root @ root.T, length)
        states.append(random.multivariate_normal(move @ states[-1], covariance))
    values = states @ looks.T + errors * random.standard_normal((len(time), len(looks)))
    return values, kalman.solve(drift, root, mean, std, looks, errors, time, values)


def robust(model, record, observe=None, segment=None, **settings):
    problem = Problem(model, enkbs.read_observations(record, model), observe)
    return Robust(problem, Settings(**settings), NumpyStream(1), segment=segment)
