"""A tour of the default scheme's features, one small problem for each.

`test_golden.py` compares the results with those in `golden.npz`. Run this file to store them again,
which a commit may do only if it says why its numbers change. With `--exact`, it stores nothing,
and reports every array whose bits differ; that comparison holds only on one kind of processor.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import enkbs
from enkbs import Model

STORED = Path(__file__).with_name("golden.npz")
EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
_MOST_VALUES = 200  # that are kept of each array, at even spacing


def _record(times, **columns):
    """Each column is a sine wave with noise, given by its mean and its amplitude."""
    random = np.random.default_rng(0)
    waves = {
        name: mean + amplitude * (np.sin(times) + 0.3 * random.standard_normal(len(times)))
        for name, (mean, amplitude) in columns.items()
    }
    return pd.DataFrame({"time": times, **waves})


def _oscillator(noise=0.3, **more):
    equations = {"x": "v", "v": "-k*x - 0.3*v - 0.1*x^3"}
    more = {"parameters": {"k": 1.0}, "measurements": {"x": {"error": 0.3}}} | more
    return Model.from_equations(equations, {"x": 0, "v": noise}, **more)


def _field(equation, size, length=2):
    return Model.from_equations(
        {"u": equation},
        {"u": {"std": 0.4, "length": length}},
        initial={"u": {"mean": 0, "std": 0.8, "length": length}},
        measurements={"u": {"error": 0.2}},
        grid={"x": {"size": size, "ends": "periodic"}},
    )


def _stations(size):
    record = _record(np.arange(24.0), u=(0, 1))
    return record.assign(time=record["time"] // 6, x=np.arange(24) * 7.5 % size)


def _summary(result):
    names = "filter_mean", "filter_std", "smoother_mean", "smoother_std", "log_likelihood"
    return {name: result[name].values for name in names}


def _smooth(model, record, **options):
    return _summary(enkbs.smooth(model, record, check=False, **options))


_WAVE = _record(np.arange(0, 20, 0.5), x=(0, 1))


def nonlinear():
    return _smooth(_oscillator(), _WAVE)


def fine_record():
    return _smooth("dyad", enkbs.simulate("dyad", 1, 0.002, seed=1), observe=["u"])


def varying_noise():
    return _smooth(_oscillator("0.2 + 0.1*x^2 + 0.3*(t > 7.2)"), _WAVE)


def stiff():
    equations = {"x": "-x + y^2", "y": "1e5*(sin(x) + cos(t) - y)"}
    model = Model.from_equations(equations, {"x": 0.3, "y": 10}, measurements={"x": {"error": 0.3}})
    return _smooth(model, _WAVE[:12])


def localized():
    path = enkbs.simulate("lorenz96", 0.5, 0.05, seed=2, substeps=50)
    observed = list(path["variable"].values[::2])
    return _smooth("lorenz96", path, observe=observed, members=20, radius=3)


def grid():
    return _smooth(_field("0.5*laplacian(u) - 0.2*u", 16), _stations(16))


def localized_grid():
    model = _field("0.5*laplacian(u) + u - u^3", 60)
    return _smooth(model, _stations(60), members=24, radius=4)


def stiff_grid():
    model = _field("40*laplacian(u) - u^3", 60)
    return _smooth(model, _stations(60), members=24, radius=4)


def threaded():
    model = _field("0.5*laplacian(u) + u - u^3", 2600)
    return _smooth(model, _stations(2600), members=80, radius=4, threads=2)


def _logistic_step(state, t):
    return state + 0.3 * np.sin(state)


def step_function():
    measurements = {"x": {"error": 0.3}}
    model = Model.from_step(["x"], _logistic_step, 0.25, 0.3, jit=False, measurements=measurements)
    return _smooth(model, _WAVE)


def counts():
    return _smooth(EXAMPLES / "coal.yaml", EXAMPLES / "coal.csv")


def totals_and_inputs():
    model = Model.from_equations(
        {"x": "u - x"},
        0.4,
        inputs={"u": "hold"},
        measurements={"y": {"value": "x", "error": 0.1, "total": True}},
    )
    record = _record(np.arange(12.0), y=(0, 1), u=(0, 1))
    return _smooth(model, record.assign(y=record["y"].where(record["time"] > 0)))


def particles():
    return _smooth(_oscillator(), _WAVE[:12], method="particles")


def resumed():
    earlier = enkbs.smooth(_oscillator(), _WAVE[:25], check=False)
    return _smooth(_oscillator(), _WAVE[25:], resume=earlier)


def causal_influence():
    path = enkbs.simulate("dyad", 1, 0.01, seed=1, substeps=5)
    result = enkbs.causal_influence("dyad", path, observe=["u"])
    return {"aci": result["aci"].values, "cir": result["cir"].values}


def _fit(model, record):
    fitted = enkbs.fit(model, record, check=False)
    return {"table": fitted.table.to_numpy(), "log_likelihood": fitted.log_likelihood}


def fit_linear():
    return _fit(EXAMPLES / "nile.yaml", EXAMPLES / "nile.csv")


def fit_nonlinear():
    parameters = {"k": {"guess": 2, "min": 0}, "q": {"guess": 0.3, "min": 0}}
    record = enkbs.simulate(_oscillator(), 60, 0.5, seed=3, substeps=100)
    return _fit(_oscillator("q", parameters=parameters), record)


def discovery():
    path = enkbs.simulate("linear", duration=300, dt=0.1, substeps=20)
    found = enkbs.discover(Model.from_equations({"x1": 0, "x2": 0}, noise=1), path, library=1)
    return {name: found.history[name].values[-1] for name in ("selected", "coefficients")}


FILTERS = (
    *(nonlinear, fine_record, varying_noise, stiff, localized, grid, localized_grid, stiff_grid),
    *(threaded, step_function, counts, totals_and_inputs, particles, resumed, causal_influence),
)
SEARCHES = fit_linear, fit_nonlinear, discovery


def results_of(case):
    """Run one case, and return its arrays under the names that they have in the stored file."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", enkbs.EnkbsWarning)  # the records are not from the models
        arrays = {name: np.asarray(values, float).ravel() for name, values in case().items()}
    return {
        f"{case.__name__}.{name}": values[:: len(values) // _MOST_VALUES + 1]
        for name, values in arrays.items()
    }


def main():
    results = {}
    for case in FILTERS + SEARCHES:
        results |= results_of(case)
    if sys.argv[1:] != ["--exact"]:
        np.savez_compressed(STORED, **results)
        return
    stored = np.load(STORED)
    changed = [name for name in results if not np.array_equal(results[name], stored[name], True)]
    for name in changed:
        print(f"{name} differs by up to {np.nanmax(np.abs(results[name] - stored[name])):.2g}.")
    sys.exit(bool(changed))


if __name__ == "__main__":
    main()
