"""Fits that finish, and say what they know."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.experiments.coverage import measured_model


def unknown(guess):
    return {"guess": guess, "min": 0}


def test_an_interval_follows_the_profile_where_no_parabola_does():
    time = np.arange(8.0)
    y = 5 * np.exp(-1.2 * time) + 0.6 * np.random.default_rng(0).standard_normal(8)
    model = Model.from_equations(
        {"x": "-k*x"},
        0,
        {"k": unknown(1), "x0": {"guess": 3}},
        {"x": "x0"},
        measurements={"x": {"error": 0.6}},
    )
    fitted = enkbs.fit(model, pd.DataFrame({"time": time, "x": y}))

    def height(k):
        shape = np.exp(-k * time)
        return stats.norm.logpdf(y, shape * (shape @ y) / (shape @ shape), 0.6).sum()

    row = fitted.table.loc["k"]
    upper = optimize.brentq(lambda k: fitted.log_likelihood - height(k) - 1.921, row["estimate"], 9)
    assert upper > row["estimate"] + 2.5 * row["std_error"]
    assert row["upper"] == pytest.approx(upper, rel=0.03)
    assert "from the profile likelihood: k" in str(fitted)


def test_the_errors_allow_for_a_noise_that_may_not_be_0():
    """A line through a short random walk takes up most of the walk."""
    time = np.arange(8.0)
    y = 0.5 * time + 0.2 * (-1) ** np.arange(8)
    model = Model.from_equations(
        {"x": "v"},
        "q",
        {"v": {"guess": 0}, "q": unknown(0.3)},
        {"x": 0},
        measurements={"x": {"error": 0.3}},
    )
    with pytest.warns(EnkbsWarning, match="q sits on a bound"):
        fitted = enkbs.fit(model, pd.DataFrame({"time": time, "x": y}))
    slopes, noises = np.linspace(-0.5, 1.5, 401), np.arange(0.005, 2, 0.01)
    scatters = (q**2 * np.minimum(time, time[:, None]) + 0.09 * np.eye(8) for q in noises)
    weights = sum(
        stats.multivariate_normal(cov=one).pdf(y - slopes[:, None] * time) for one in scatters
    )
    row = fitted.table.loc["v"]
    expected = np.sqrt(np.average((slopes - row["estimate"]) ** 2, weights=weights))
    assert expected > 2 * 0.3 / np.linalg.norm(time)
    assert row["std_error"] == pytest.approx(expected, rel=0.15)
    assert "hardly decides q" in str(fitted)


def test_a_gross_residual_is_named_with_its_remedy():
    entries = {"y": {"value": "x", "error": "e"}}
    true = Model.from_equations({"x": "-0.1*x"}, 0.3, {"e": 0.25}, measurements=entries)
    path = enkbs.simulate(true, 300, 1, substeps=20)
    guess = true.with_parameters(e=unknown(0.5))
    assert "Worst residuals: y at t" in str(enkbs.fit(guess, path, observe=["y"]))
    path["measurements"][150] += 8
    with pytest.warns(EnkbsWarning, match=r"y at t = 150 \(\+.*distribution: student"):
        enkbs.fit(guess, path, observe=["y"])


def test_more_unknowns_than_values_are_refused():
    model = enkbs.dyad(c=unknown(1), d_u=unknown(1), d_v=unknown(1))
    with pytest.raises(InputError, match="3 unknowns but only 2 value"):
        enkbs.fit(model, pd.DataFrame({"time": [0, 1], "u": [1, 1.1]}))


@pytest.mark.filterwarnings("ignore::enkbs.EnkbsWarning")
def test_the_correlation_of_residuals_is_one_however_large_they_are():
    model = Model.from_equations(
        {"x": 0}, 0, {"c": {"guess": 0}}, {"x": "c"}, measurements={"x": {"error": 0.1}}
    )
    y = np.sin(np.arange(200) / 10)
    history = enkbs.fit(model, pd.DataFrame({"time": np.arange(200), "x": y})).history
    assert float(history["residual_correlation"]) == pytest.approx(
        pd.Series(y).autocorr(), abs=0.02
    )


@pytest.mark.parametrize("guess", [-12, 4])
def test_a_spread_in_logarithms_is_found_from_far_off(guess):
    def walk(a, b):
        return Model.from_equations(
            {"x": "-x/5"}, "exp(a)", {"a": a, "b": b}, measurements={"x": {"error": "10^b"}}
        )

    path = enkbs.simulate(walk(-1, -0.7), 400, 1, substeps=20)
    near = enkbs.fit(walk({"guess": -1}, {"guess": -0.7}), path)
    far = enkbs.fit(walk({"guess": 4}, {"guess": guess / 2.3}), path)
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=0.01)


@pytest.mark.parametrize("first", [0.3, 5])
def test_discovery_finds_a_parameter_inside_a_term(first):
    equations = {"p": "1 - 0.4*p", "m": "3*p^2/(2.25 + p^2) - 0.2*m"}
    true = Model.from_equations(equations, 0, initial={"p": 0.2, "m": 0})
    path = enkbs.simulate(true, 20, 0.1, substeps=10**5)
    guess = Model.from_equations({"p": 0, "m": 0}, 0.1, {"K": unknown(first)})
    found = enkbs.discover(guess, path, library=["1", "p", "m", "p^2/(K^2 + p^2)"])
    assert found.model.parameters["K"] == pytest.approx(1.5, rel=1e-3)
    np.testing.assert_allclose(
        found.history["coefficients"][-1], [[1, -0.4, 0, 0], [0, 0, -0.2, 3]], atol=1e-3
    )


def test_discovery_estimates_a_noise_that_is_plainly_wrong_and_keeps_one_that_is_right():
    entries = {name: {"error": 0.2} for name in "xy"}
    true = Model.from_equations({"x": "-0.5*x", "y": "x - y"}, [1, 0.4], measurements=entries)
    path = enkbs.simulate(true, 300, 0.5, substeps=100)
    guess = Model.from_equations({"x": 0, "y": 0}, 1, measurements=entries)
    with pytest.warns(EnkbsWarning, match=r"model's noise for y \(0.\d+, not 1\)"):
        found = enkbs.discover(guess, path, library=1)
    assert found.history["selected"][-1].values.astype(int).tolist() == [[0, 1, 0], [0, 1, 1]]
    assert found.history["noise"].values[-1].tolist() == [1, pytest.approx(0.4, abs=0.08)]


def test_counts_that_are_all_0_bound_the_rate_and_have_no_worst_residual():
    entries = {"y": {"value": "x", "distribution": "poisson"}}
    model = Model.from_equations({"x": 0}, 0, {"m": unknown(1)}, {"x": "m"}, measurements=entries)
    with pytest.warns(EnkbsWarning, match="sits on a bound"):
        fitted = enkbs.fit(model, pd.DataFrame({"time": np.arange(30), "y": 0}))
    assert fitted.table.loc["m", "upper"] == pytest.approx(1.921 / 30, rel=0.03)
    assert "Worst" not in str(fitted)


@pytest.mark.filterwarnings("ignore::enkbs.EnkbsWarning")
@pytest.mark.parametrize("seed", range(5))
def test_a_spike_on_a_jagged_likelihood_gives_no_error_bar(seed):
    """Some of these searches stall on one, whose width is a thousandth of the true error."""
    model = measured_model("epidemic", None)
    model = model.with_parameters(beta=unknown(0.5), rho=unknown(0.04), q=unknown(0.09))
    cases = [np.nan, 11, 37, 159, 96, 65, 13, 8, 7, 1, 2, 2] + [0] * 9
    record = pd.DataFrame({"time": 7.0 * np.arange(21), "cases": cases})
    rho = enkbs.fit(model, record, seed=seed, check=False).table.loc["rho"]
    # Even of a known epidemic, so many cases tell the reported share no better.
    assert rho["std_error"] > 0.9 * rho["estimate"] / np.sqrt(np.nansum(cases))


def test_an_end_is_found_however_many_times_smaller_it_is_than_the_estimate():
    """The decay is over by the second row, so the record gives only a lower limit on the rate."""
    time, y = np.arange(6.0), np.array([5, -0.1, 0.05, -0.2, 0.1, 0])
    rate = {"guess": 1e5, "min": 1e-5, "max": 1e5}
    measured = {"y": {"value": "x/(1 + k*t)", "error": 0.2}}
    model = Model.from_equations({"x": 0}, 0, {"k": rate}, {"x": 5}, measurements=measured)
    with pytest.warns(enkbs.EnkbsWarning, match="bound"):
        fitted = enkbs.fit(model, pd.DataFrame({"time": time, "y": y}))

    def fall(k):
        return fitted.log_likelihood - stats.norm.logpdf(y, 5 / (1 + k * time), 0.2).sum()

    lower = optimize.brentq(lambda k: fall(k) - 1.921, 1, 1e5)
    assert fitted.table.loc["k", "lower"] == pytest.approx(lower, rel=0.05)
    assert f"{lower:.0f} to 100000" in str(fitted)
