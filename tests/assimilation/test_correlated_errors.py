"""Observation errors that are correlated, against one joint Gaussian over the whole record."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import enkbs
from enkbs import InputError, Model

TIMES = np.arange(25.0)
CORRELATION = np.array([[1, 0.8, -0.3], [0.8, 1, -0.1], [-0.3, -0.1, 1]])
ERRORS, SLOPES = np.array([0.5, 0.3, 0.7]), np.array([1.0, 1.0, 2.0])
MEASUREMENTS = {
    "u": {"value": "x", "error": 0.5, "correlation": {"w": -0.3}},
    "v": {"value": "x", "error": 0.3, "correlation": {"u": "rho"}},
    "w": {"value": "2*x", "error": 0.7, "correlation": {"v": -0.1}},
}


def three_sensors(rho=0.8, **changed):
    measurements = MEASUREMENTS | changed
    return Model.from_equations({"x": "-x/2"}, 1, {"rho": rho}, measurements=measurements)


def exact(record, correlation=CORRELATION):
    """Return the smoother's mean and spread, and the log-likelihood."""
    prior = np.exp(-np.abs(TIMES[:, None] - TIMES) / 2)
    values = record[["u", "v", "w"]].to_numpy().ravel()
    seen = np.isfinite(values)
    operator = np.kron(np.eye(len(TIMES))[record["time"].astype(int)], SLOPES[:, None])[seen]
    errors = block_diag(*[correlation * np.outer(ERRORS, ERRORS)] * len(record))
    total = operator @ prior @ operator.T + errors[np.ix_(seen, seen)]
    gain = np.linalg.solve(total, operator @ prior).T
    spread = np.sqrt(np.diag(prior - gain @ operator @ prior))
    return gain @ values[seen], spread, multivariate_normal(cov=total).logpdf(values[seen])


def gappy_record(times=TIMES):
    generator = np.random.default_rng(1)
    errors = generator.multivariate_normal([0, 0, 0], CORRELATION, len(times)) * ERRORS
    values = np.sin(times)[:, None] * SLOPES + errors
    values[generator.random(values.shape) < 0.25] = np.nan
    return pd.DataFrame(values, columns=["u", "v", "w"]).assign(time=times)


@pytest.mark.parametrize(
    ("times", "options", "within"),
    [
        (TIMES, {"method": "exact"}, 1e-3),
        (TIMES.repeat(2), {"method": "exact"}, 1e-3),
        (TIMES, {}, 0.02),
        (TIMES, {"method": "particles", "members": 20_000}, 0.2),
    ],
)
def test_every_filter_allows_for_the_correlation_between_columns(times, options, within):
    record = gappy_record(times)
    mean, spread, log_likelihood = exact(record)
    result = enkbs.smooth(three_sensors(), record, **options)
    assert np.abs((result["smoother_mean"][:, 0] - mean) / spread).max() < within
    np.testing.assert_allclose(result["smoother_std"][:, 0], spread, rtol=within)
    assert float(result["log_likelihood"]) == pytest.approx(log_likelihood, abs=5 * within)
    assert np.abs((exact(record, np.eye(3))[0] - mean) / spread).max() > 2 * within


def test_a_fit_maximises_the_exact_likelihood():
    record = gappy_record()
    fitted = enkbs.fit(three_sensors({"guess": 0, "min": -0.9, "max": 0.97}), record)

    def log_likelihood(rho):
        return exact(record, np.where(CORRELATION == 0.8, rho, CORRELATION))[2]

    best = max(np.arange(0.3, 0.97, 0.002), key=log_likelihood)
    assert fitted.model.parameters["rho"] == pytest.approx(best, abs=0.003)
    assert fitted.log_likelihood == pytest.approx(log_likelihood(best), abs=1e-3)


def test_the_reference_case_gives_its_answer(shared):
    folder = shared / "cases/experiments/correlated_errors"
    fitted = enkbs.fit(folder / "model.yaml", folder / "obs.csv")
    expected = {"a": 0.162, "q": 0.329, "e": 0.477, "rho": 0.74}
    assert fitted.model.parameters == pytest.approx(expected, abs=0.005)
    assert fitted.log_likelihood == pytest.approx(-250.67, abs=0.01)


def test_a_simulation_draws_the_correlation():
    path = enkbs.simulate(three_sensors(), 2000, 0.1)
    errors = path["measurements"].values - path["state"].values * SLOPES
    np.testing.assert_allclose(np.corrcoef(errors.T), CORRELATION, atol=0.025)
    np.testing.assert_allclose(errors.std(axis=0), ERRORS, rtol=0.02)


def test_a_model_file_keeps_the_correlation(tmp_path):
    enkbs.save_model(three_sensors(), tmp_path / "model.yaml")
    assert enkbs.load_model(tmp_path / "model.yaml").measurements == three_sensors().measurements


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"correlation": 0.5}, "by the other column"),
        ({"correlation": {"z": 0.5}}, "no other measurement to correlate w with, called 'z'"),
        ({"correlation": {"w": 0.5}}, "no other measurement"),
        ({"correlation": {"u": 0.5}}, "only once"),
        ({"correlation": {"v": "x"}}, "not on x"),
        ({"correlation": {"v": 0.9}}, "impossible"),
        ({"correlation": {"v": 1.5}}, "between -1 and 1"),
        ({"error": 0}, "Gaussian, not 0"),
        ({"distribution": "student", "degrees": 4}, "must be Gaussian"),
        ({"error": {"std": 1, "length": 3}}, "needs a `grid`"),
        ({"error": {"length": 3}}, "Write the error of w as"),
    ],
)
def test_a_correlation_that_cannot_hold_is_refused(entry, message):
    with pytest.raises(InputError, match=message):
        enkbs.smooth(three_sensors(w=MEASUREMENTS["w"] | entry), gappy_record())


def test_a_censored_value_with_a_correlated_error_is_refused():
    record = gappy_record().astype({"u": object})
    record.loc[3, "u"] = "<0.2"
    with pytest.raises(InputError, match="cannot be censored"):
        enkbs.smooth(three_sensors(), record)


def test_correlated_columns_that_share_no_row_draw_a_warning():
    record = gappy_record()
    apart = pd.concat([record[["time", name]].dropna() for name in "uv"]).sort_values("time")
    with pytest.warns(enkbs.EnkbsWarning, match="no row has two of them"):
        enkbs.smooth(three_sensors(), apart)
