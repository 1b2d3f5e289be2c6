"""Verification, against a plain Kalman filter and smoother."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from geometries import correlation, decaying_twin, globe
from scipy.stats import norm

import enkbs
from enkbs import InputError, Model
from enkbs.verification.comparison import p_value

RATE, NOISE, ERROR = 0.3, 0.8, 0.4


def level(rate=RATE, **measured):
    return Model.from_equations(
        {"x": "-a*x"},
        NOISE,
        {"a": rate},
        {"x": {"mean": 0, "std": 1}},
        measurements={"y": measured or {"value": "2*x + 1", "error": ERROR}},
    )


def covariance(time):
    variance = np.exp(-2 * RATE * time) + NOISE**2 / (2 * RATE) * -np.expm1(-2 * RATE * time)
    earlier = np.minimum.outer(*[np.arange(len(time))] * 2)
    return 4 * variance[earlier] * np.exp(-RATE * np.abs(time[:, None] - time)) + ERROR**2 * np.eye(
        len(time)
    )


def record_at(time, seed=0):
    normals = np.random.default_rng(seed).normal(size=len(time))
    return pd.DataFrame({"time": time, "y": 1 + np.linalg.cholesky(covariance(time)) @ normals})


def conditioned(record, known, wanted):
    """Return the error of predicting some rows from others, and its standard deviation."""
    joint, y = covariance(record["time"].values), record["y"].values - 1
    gain = np.linalg.solve(joint[np.ix_(known, known)], joint[np.ix_(known, wanted)]).T
    variance = joint[wanted, wanted] - np.sum(gain * joint[np.ix_(wanted, known)], axis=1)
    return y[wanted] - gain @ y[known], np.sqrt(variance)


def assert_scores(row, errors, std):
    z = errors / std
    crps = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    assert row["count"] == len(z)
    assert row["rmse"] == pytest.approx(np.mean(errors**2) ** 0.5, rel=1e-3)
    assert row["crps"] == pytest.approx(crps.mean(), rel=1e-3)
    assert row["coverage"] == pytest.approx(np.mean(np.abs(z) < 1.96), abs=1.1 / len(z))


UNEVEN = np.append(0, np.random.default_rng(1).uniform(0.3, 1.5, 59).cumsum())


@pytest.mark.parametrize("time", [np.arange(60.0), UNEVEN])
def test_forecasts_score_as_a_kalman_filter_does(time):
    record = record_at(time)
    table = enkbs.verify(level(), record, lead=[1, 3]).table.set_index(["lead", "method"])
    y = record["y"].values
    for lead in (1, 3):
        span = lead - 0.15 * np.median(np.diff(time))
        pairs = [(np.flatnonzero(time <= t - span), k) for k, t in enumerate(time) if t >= span]
        errors, std = np.hstack([conditioned(record, known, [k]) for known, k in pairs])
        assert_scores(table.loc[lead, "model"], errors, std)
        for name, guess in {"persistence": lambda v: v[-1], "climatology": np.mean}.items():
            rmse = np.mean([(y[k] - guess(y[known])) ** 2 for known, k in pairs]) ** 0.5
            assert table.loc[(lead, name), "rmse"] == pytest.approx(rmse)


def test_withheld_blocks_and_files_score_as_a_kalman_smoother_does():
    record, rows = record_at(UNEVEN), np.arange(60)
    table = enkbs.verify(level(), record, withhold=20).table.set_index("method")
    blocks = [(np.setdiff1d(rows, block), block) for block in np.split(rows, 20)]
    assert_scores(table.loc["model"], *np.hstack([conditioned(record, *pair) for pair in blocks]))
    table = enkbs.verify(level(), record[::2], withhold=record[1::2]).table.set_index("method")
    assert_scores(table.loc["model"], *conditioned(record, rows[::2], rows[1::2]))
    between = np.interp(UNEVEN[1::2], UNEVEN[::2], record["y"][::2])
    assert table.loc["interpolation", "rmse"] == pytest.approx(
        np.mean((record["y"][1::2] - between) ** 2) ** 0.5
    )


@pytest.mark.parametrize(
    ("model", "first"),
    [
        (level(), None),
        (level({"guess": 1, "min": 0}), 20),
        (level(value="x + x^3/9", error=1), None),
    ],
)
def test_a_value_cannot_change_a_forecast_that_was_issued_before_it(model, first):
    record = record_at(np.arange(40.0))
    changed = record.assign(y=record["y"].where(record["time"] != 25, 3.0))
    one, other = (
        enkbs.verify(model, r, lead=[1, 8], from_=first).history for r in (record, changed)
    )
    before = one["case_issued"].values < 25
    for key in ("case_mean", "case_std"):
        np.testing.assert_array_equal(one[key][before], other[key][before])
    assert (one["case_mean"] != other["case_mean"])[one["case_issued"].values == 25].all()


def test_the_summary_names_the_better_model_and_dishonest_bands(run):
    record_at(np.arange(400.0)).to_csv("obs.csv", index=False)
    enkbs.save_model(level(), "right.yaml")
    enkbs.save_model(level(3), "fast.yaml")
    printed = run(
        "verify right.yaml obs.csv --lead 1,2,30 --against fast.yaml -o s.csv --plot s.png"
    )
    assert "beats fast up to a lead of 2, and cannot be told from fast at a lead of 30" in printed
    assert "are honest" in printed
    table = pd.read_csv("s.csv")
    assert list(table) == ["column", "lead", "method", "rmse", "crps", "coverage", "count"]
    assert list(table["method"][:4]) == ["model", "fast", "persistence", "climatology"]
    printed = run("verify fast.yaml obs.csv -o s.nc")
    assert "loses to persistence" in printed and "too narrow" in printed
    assert "--from" in run("verify right.yaml obs.csv --from 900 -o s.csv", fails=True)


def test_the_test_keeps_its_level_when_errors_are_correlated():
    random, times = np.random.default_rng(0), np.arange(200.0)
    overlapping = [np.convolve(random.normal(size=211), np.ones(12), "valid") for _ in range(500)]
    assert 0.02 < np.mean([p_value(one, times, times - 12) < 0.05 for one in overlapping]) < 0.09


def test_counts_of_a_total_are_forecast_honestly():
    model = Model.from_equations(
        {"r": "-0.2*r"},
        0.3,
        initial={"r": {"mean": 0, "std": 0.45}},
        start=0,
        measurements={"n": {"value": "6*exp(r)", "total": True, "distribution": "poisson"}},
    )
    record = enkbs.table(enkbs.simulate(model, 400, 1, substeps=20))[["time", "n"]]
    history = enkbs.verify(model, record, lead=[1, 4]).history
    assert (abs(history["coverage"].sel({"method": "model"}) - 0.95) < 0.03).all()
    z = (history["case_value"] - history["case_mean"]) / history["case_std"]
    assert abs(z.mean()) < 0.15 and abs(z.std() - 1) < 0.15
    with pytest.raises(InputError, match="total"):
        enkbs.verify(model, record, withhold=5)


@pytest.mark.parametrize("members", [None, 60])
def test_withheld_sites_are_predicted_from_the_others(members):
    like, shape = globe(), {"length": 3000, "shape": "matern32"}
    record = decaying_twin(like, correlation(like, 3000, "matern32"), 2, 50, 0.2, seed=2)[0]
    model = Model.from_equations(
        {"T": "-0.2*T"},
        {"T": {"std": 0.4**0.5, **shape}},
        initial={"T": {"mean": 0, "std": 1, **shape}},
        measurements={"T": {"error": 0.2}},
        grid={"like": like, "sphere": True},
    )
    known, other = record[record.index % 4 > 0], record[::4]
    cases = enkbs.verify(model, known, withhold=other, members=members).history
    at = {name: cases[f"case_{name}"] for name in ("time", "lat", "lon")}
    exact = enkbs.smooth(model, known, method="exact").sel(at).sel(variable="T")
    tolerance = 0.5 if members else 1e-4
    np.testing.assert_allclose(cases["case_mean"], exact["smoother_mean"], atol=tolerance)
    np.testing.assert_allclose(
        cases["case_std"], np.hypot(exact["smoother_std"], 0.2), rtol=tolerance
    )
    for options, count in (({"withhold": 3}, 100), ({"lead": 1}, 50)):
        table = enkbs.verify(model, record, members=members, **options).table
        assert (table["count"] == count).all() and table["rmse"].idxmin() == 0


def test_guesses_and_contradictory_options_are_named():
    record = record_at(np.arange(12.0))
    assert "the guesses of a" in str(enkbs.verify(level({"guess": 1}), record))
    for options, message in [
        ({"lead": 50}, "Shorten the lead"),
        ({"lead": 0}, "more than 0"),
        ({"withhold": 1}, "at least 2"),
        ({"withhold": 20}, "has 12"),
        ({"withhold": 3, "lead": 1}, "takes no"),
        ({"from_": "May"}, "must be a number"),
    ]:
        with pytest.raises(InputError, match=message):
            enkbs.verify(level(), record, **options)


def test_detection_limits_do_not_turn_against_the_true_model():
    record = record_at(np.arange(600.0))
    record["y"] = record["y"].astype(str).where(record["y"] > 1, "<1")
    verified = enkbs.verify(level(), record)
    assert verified.table["count"][0] == 599
    assert all(
        words in str(verified) for words in ("beats persistence", "beats clim", "are honest")
    )


def test_a_clock_that_jitters_does_not_double_the_lead():
    time = np.arange(50) + np.random.default_rng(0).uniform(-0.01, 0.01, 50)
    history = enkbs.verify(level(), record_at(time), lead=1).history
    assert (
        history.sizes["case"] == 49 and (history["case_time"] - history["case_issued"]).max() < 1.1
    )


def test_rivals_may_start_on_other_dates_and_wide_bands_are_named():
    record = record_at(np.arange(100.0))
    record["time"] = pd.Timestamp("2020-02-01") + pd.to_timedelta(record["time"], "D")
    given = {"time_unit": "day", "measurements": {"y": {"value": "x", "error": 1}}}
    wide, early = (
        Model.from_equations({"x": "-x"}, 100, start=day, **given) for day in (None, "2020-01-01")
    )
    verified = enkbs.verify(wide, record, against={"early": early})
    assert (verified.table["count"] == 99).all() and "too wide" in str(verified)


def test_a_first_date_that_can_be_read_in_two_ways_is_refused():
    files = (ROOT / "examples" / name for name in ("enso.yaml", "enso_monthly.csv"))
    with pytest.raises(enkbs.InputError, match="must be a date, such as 2000-01-31"):
        enkbs.verify(*files, from_="04/03/2001")
