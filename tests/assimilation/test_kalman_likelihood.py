"""The exact likelihood of linear models, and which models may have it."""

import kalman
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_problems import random_problem

import enkbs
from enkbs import Model
from enkbs.api.problems import problems_of
from enkbs.assimilation.choice import choose_likelihood
from enkbs.assimilation.kalman.likelihood import KalmanLikelihood
from enkbs.assimilation.likelihood import Wanted
from enkbs.noise.streams import NumpyStream


def likelihood_of(model, record):
    problems = problems_of(model, record, {}, observe=None, run_column=None)
    return choose_likelihood(problems, Wanted(), NumpyStream(0))


def exactly(model, record):
    likelihood = likelihood_of(model, record)
    assert isinstance(likelihood, KalmanLikelihood)
    return likelihood.run({}, np.zeros(model.size)).log_likelihood


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_random_models_in_odd_units_with_gaps_and_inputs(seed):
    model, record, expected, _ = random_problem(seed)
    assert exactly(model, record) == pytest.approx(expected["log_likelihood"], abs=1e-5)


@pytest.mark.parametrize(("rate", "vague"), [(1e6, 1.0), (1.0, 1e8), (0.0, 1.0)])
def test_a_stiff_rate_a_vague_start_and_no_rate_at_all(rate, vague):
    model = Model.from_equations(
        {"slow": "-0.1*slow", "fast": f"{rate}*(slow - fast)"},
        {"slow": 0.5, "fast": 0.2},
        initial={name: {"std": vague} for name in ("slow", "fast")},
        measurements={"fast": {"error": 1e-3}},
    )
    time = np.arange(30.0)
    values = 0.3 * np.random.default_rng(0).standard_normal((30, 1)).cumsum(axis=0)
    given = (
        np.array([[-0.1, 0], [rate, -rate]]),
        np.diag([0.5, 0.2]),
        np.zeros(2),
        np.full(2, vague),
    )
    expected = kalman.solve(*given, np.array([[0.0, 1.0]]), np.array([1e-3]), time, values)
    found = exactly(model, pd.DataFrame({"time": time, "fast": values[:, 0]}))
    assert found == pytest.approx(expected["log_likelihood"], abs=1e-5)


def test_a_large_constant_costs_a_small_rate_no_digits():
    def around(level):
        model = Model.from_equations(
            {"x": f"-1e-3*(x - {level})"},
            1,
            initial={"x": {"mean": level}},
            measurements={"x": {"error": 1}},
        )
        return exactly(
            model, pd.DataFrame({"time": [0, 500, 900], "x": level + np.array([0, 9, 4])})
        )

    assert around(1e9) == pytest.approx(around(0), abs=1e-5)


@pytest.mark.parametrize(
    ("equation", "value"),
    [("-x^p", "x"), ("-x + (p - 1)*x*x", "x"), ("-p*x + sin(t)", "x"), ("-p*x", "abs(x)")],
)
def test_a_model_that_is_linear_only_at_its_guess_keeps_the_ensemble(equation, value):
    measurements = {"y": {"value": value, "error": 1}}
    model = Model.from_equations({"x": equation}, 1, {"p": {"guess": 1}}, measurements=measurements)
    record = pd.DataFrame({"time": [0, 1, 2], "y": [1, 2, 1]})
    assert not isinstance(likelihood_of(model, record), KalmanLikelihood)


def test_the_fit_is_the_ensembles():
    """Prescribed substeps ask for the ensemble. The error is an input, and the start a formula."""
    model = Model.from_equations(
        {"x": "-a*x + b*u"},
        "q",
        {"a": {"guess": 1, "min": 0}, "b": {"guess": 0.5}, "q": {"guess": 1, "min": 0}},
        {"x": {"mean": "b", "std": 0.5}},
        measurements={"x": {"error": "size"}},
        inputs={"u": "linear", "size": "hold"},
    )
    time = np.arange(200) / 2
    inputs = pd.DataFrame({"time": time, "u": np.sin(time / 3), "size": 0.2 + time % 2 / 10})
    true = model.with_parameters(a=0.6, b=1.5, q=0.4)
    record = enkbs.simulate(true, time[-1], 0.5, 1, inputs=inputs, substeps=100)
    exact, sampled = (enkbs.fit(model, record, observe=["x"], substeps=n) for n in (None, 8))
    assert exact.log_likelihood == pytest.approx(sampled.log_likelihood, abs=0.01)
    assert np.allclose(exact.table, sampled.table, rtol=0.01)
