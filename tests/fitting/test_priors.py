"""Fits with priors, against posteriors that are known in closed form or by quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, poisson

import enkbs
from enkbs import EnkbsWarning, InputError, Model

VALUES = np.array([4.1, 5.2, 4.7])
RECORD = pd.DataFrame({"time": [0, 1, 2], "y": VALUES})


def level(entry, **measurement):
    measurements = {"y": {"value": "x"} | (measurement or {"error": 0.5})}
    return Model.from_equations({"x": 0}, 0, {"m": entry}, {"x": "m"}, measurements=measurements)


def conjugate(values, error, mean, std):
    precision = len(values) / error**2 + 1 / std**2
    return (values.sum() / error**2 + mean / std**2) / precision, precision**-0.5


def test_a_normal_prior_gives_the_conjugate_posterior():
    fitted = enkbs.fit(level({"prior": {"mean": 4, "std": 0.4}}), RECORD)
    mean, std = conjugate(VALUES, 0.5, 4, 0.4)
    np.testing.assert_allclose(
        fitted.table.loc["m"], [mean, std, *norm.interval(0.95, mean, std)], rtol=1e-4
    )
    assert fitted.log_likelihood == pytest.approx(norm.logpdf(VALUES, mean, 0.5).sum(), abs=1e-3)
    assert fitted.history["log_prior"] == pytest.approx(norm.logpdf(mean, 4, 0.4), abs=1e-3)
    assert "use the priors of m" in str(fitted)


def test_a_log_prior_is_conjugate_in_the_logarithm():
    prior = {"mean": 3, "std": 0.3, "scale": "log"}
    found = enkbs.fit(level({"prior": prior}, error=0.4, scale="log"), RECORD).table.loc["m"]
    mean, std = conjugate(np.log(VALUES), 0.4, np.log(3), 0.3)
    expected = [mean, *norm.interval(0.95, mean, std)]
    np.testing.assert_allclose(np.log(found[["estimate", "lower", "upper"]]), expected, atol=1e-3)


@pytest.mark.parametrize("method", ["enkbs", "particles"])
def test_counts_with_a_prior_agree_with_quadrature(method):
    counts = RECORD.assign(y=[7, 12, 9])
    model = level({"prior": {"mean": 4, "std": 0.3, "scale": "log"}}, distribution="poisson")
    fits = [enkbs.fit(model, counts, method=method, seed=seed).table.loc["m"] for seed in range(16)]
    found = pd.DataFrame(fits).mean()
    logs = np.linspace(0, 4, 4001)
    weights = norm.pdf(logs, np.log(4), 0.3) * poisson.pmf([[7], [12], [9]], np.exp(logs)).prod(0)
    expected = np.exp(np.interp([0.5, 0.025, 0.975], weights.cumsum() / weights.sum(), logs))
    # The 100 draws of a fit by particles place the middle to 0.15 and an end to 0.45.
    errors = found[["estimate", "lower", "upper"]] - expected
    assert (errors.abs() < 3 * np.array([0.15, 0.45, 0.45]) / len(fits) ** 0.5).all(), errors


def test_priors_decide_what_the_record_cannot():
    parameters = {name: {"prior": {"mean": 2, "std": 1}} for name in "abc"}
    sensor = {"y": {"value": "x", "error": 1}}
    model = Model.from_equations({"x": 0}, 0, parameters, {"x": "a + b + c"}, measurements=sensor)
    table = enkbs.fit(model, RECORD.assign(y=[10, np.nan, np.nan])).table
    np.testing.assert_allclose(table[["estimate", "std_error"]], [[3, 0.75**0.5]] * 3, rtol=1e-3)


def test_discovery_uses_the_prior_of_an_error():
    sensor = {"x": {"error": "e"}}
    path = enkbs.simulate(
        Model.from_equations({"x": "-x"}, 1, {"e": 0.3}, measurements=sensor), 100, 0.5, substeps=30
    )
    sure = {"e": {"prior": {"mean": 0.25, "std": 1e-4}}}
    found = enkbs.discover(
        Model.from_equations({"x": 0}, 1, sure, measurements=sensor), path, library=1
    )
    assert found.model.parameters["e"] == pytest.approx(0.25, abs=1e-4)
    assert "e" in found.model.priors


def test_a_prior_that_the_record_contradicts_is_named():
    with pytest.warns(EnkbsWarning, match="estimate of m .* the record and the prior disagree"):
        enkbs.fit(level({"prior": {"mean": 1, "std": 0.5}}), RECORD.assign(y=VALUES - 1))


def test_a_model_file_keeps_the_prior(tmp_path):
    model = level({"guess": 2, "max": 9, "prior": {"mean": 3, "std": 0.3, "scale": "log"}})
    enkbs.save_model(model, tmp_path / "model.yaml")
    assert enkbs.load_model(tmp_path / "model.yaml").priors == model.priors != {}
    assert "3 ± 0.3 in the logarithm" in repr(model)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"prior": {"mean": -1, "std": 1}, "min": 0}, "prior mean of m, -1, is outside"),
        ({"prior": {"mean": 1, "std": 0}}, "std of m must be above 0"),
        ({"prior": {"mean": -1, "std": 1, "scale": "log"}}, "still in the units of m"),
        ({"guess": 0, "prior": {"mean": 1, "std": 1, "scale": "log"}}, "guess of m must be above"),
        ({"prior": {"mean": 1, "std": 1, "scale": "ln"}}, "linear or log"),
        ({"prior": {"mean": 1, "sd": 1}}, "prior of m needs a `mean` and a `std`.*sd"),
    ],
)
def test_a_bad_prior_is_refused(entry, message):
    with pytest.raises(InputError, match=message):
        level(entry)


def test_two_samples_of_a_patient(shared):
    folder = shared / "cases/experiments/priors"
    table = enkbs.fit(folder / "model.yaml", folder / "obs.csv").table
    np.testing.assert_allclose(table["estimate"], [1.122, 3.759], atol=1e-3)
    np.testing.assert_allclose(table["std_error"], [0.16, 0.14], atol=0.01)
