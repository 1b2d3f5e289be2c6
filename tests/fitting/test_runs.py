"""Parameters that have a value of their own in each run."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import enkbs
from enkbs import EnkbsWarning, InputError, Model

STARTS = {"a": 5.0, "b": 10.0, "c": 20.0}
TIME = np.arange(12.0)


def decay(error=0.2, **more):
    parameters = {"k": {"guess": 0.5, "min": 0}, "c0": {"guess": 8, "min": 0, "per_run": True}}
    measured = {"y": {"value": "c", "error": error}}
    return Model.from_equations(
        {"c": "-k*c"}, 0, parameters | more, {"c": "c0"}, measurements=measured
    )


def batches(starts, time=TIME):
    random = np.random.default_rng(1)
    values = np.outer(list(starts.values()), np.exp(-0.3 * time))
    values += 0.2 * random.normal(size=values.shape)
    names = np.repeat(list(starts), len(time))
    return pd.DataFrame({"batch": names, "time": np.tile(time, len(starts)), "y": values.ravel()})


@pytest.fixture(scope="module")
def fitted():
    return enkbs.fit(decay(), batches(STARTS), run_column="batch")


def test_a_fit_agrees_with_least_squares(fitted):
    values = batches(STARTS)["y"].to_numpy()
    best = least_squares(
        lambda p: (np.outer(p[1:], np.exp(-p[0] * TIME)).ravel() - values) / 0.2, [0.5, 8, 8, 8]
    )
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert list(fitted.table.index) == ["k", "c0[a]", "c0[b]", "c0[c]"]
    assert np.abs((fitted.table["estimate"] - best.x) / errors).max() < 0.05
    assert_allclose(fitted.table["std_error"], errors, rtol=0.01)


def test_a_saved_fit_gives_each_run_its_own_value(fitted, tmp_path):
    enkbs.save_model(fitted.model, tmp_path / "fitted.yaml")
    record, estimates = batches(STARTS), fitted.table["estimate"]
    result = enkbs.smooth(tmp_path / "fitted.yaml", record, run_column="batch")
    assert list(result["run"].values) == list(STARTS)
    assert_allclose(result["smoother_mean"].isel(time=0).values.ravel(), estimates[1:], rtol=1e-5)
    assert list(enkbs.table(result)["run"].unique()) == list(STARTS)
    one = enkbs.smooth(
        tmp_path / "fitted.yaml", record, where={"batch": "c"}, parameter_uncertainty=True
    )
    error = fitted.table.loc["c0[c]", "std_error"]
    assert float(one["smoother_std"][0, 0]) == pytest.approx(error, rel=0.1)
    path = enkbs.simulate(
        enkbs.load_model(tmp_path / "fitted.yaml").for_run("b"), 1, 1, substeps=99
    )
    assert float(path["state"][0, 0]) == pytest.approx(estimates["c0[b]"], rel=1e-5)


def test_runs_resume_and_are_verified_together(fitted):
    record = batches(STARTS)
    early, late = record.query("time < 6"), record.query("time >= 6")
    first = enkbs.smooth(fitted, early, run_column="batch")
    later = enkbs.smooth(fitted, late, run_column="batch", resume=first)
    whole = enkbs.smooth(fitted, record, run_column="batch")
    assert_allclose(
        later["smoother_mean"], whole["smoother_mean"].sel(time=later["time"]), rtol=1e-4
    )
    scores = enkbs.verify(decay(), record, run_column="batch", from_=6).table.set_index("method")
    assert scores.loc["model", "count"] == len(record.query("time > 6"))
    assert scores.loc["model", "rmse"] < 0.3


def test_a_run_without_a_value_is_refused(fitted):
    with pytest.raises(InputError, match="none for 'd'"):
        enkbs.smooth(fitted, batches({"d": 3}), run_column="batch")
    with pytest.raises(InputError, match="this record has no name"):
        enkbs.smooth(fitted, batches({"a": 3})[["time", "y"]])
    with pytest.raises(InputError, match="per_run"):
        enkbs.discover(decay(), batches(STARTS), run_column="batch", add=["c^2"])


def test_short_runs_do_not_hide_the_bias_of_a_shared_error():
    """With two values to a run, the likeliest error is 0.71 of the true one (Neyman and Scott)."""
    record = batches(dict.fromkeys(range(60), 10.0), TIME[:2])
    with pytest.warns(EnkbsWarning, match="runs are short"):
        table = enkbs.fit(decay("e", e={"guess": 1, "min": 0}), record, run_column="batch").table
    pairs = record["y"].to_numpy().reshape(-1, 2)
    squares = np.linalg.svd(pairs, compute_uv=False)[1] ** 2  # about the best line through 0
    unbiased = np.sqrt(squares / (120 - 61))
    assert table.loc["e", "estimate"] == pytest.approx(np.sqrt(squares / 120), rel=0.01)
    assert (
        table.loc["e", "upper"]
        > unbiased
        > table.loc["e", "estimate"] + 3 * table.loc["e", "std_error"]
    )


def test_a_likelihood_without_a_maximum_is_named():
    parameters = {"x0": {"guess": 0, "per_run": True}, "e": {"guess": 0.1, "min": 0}}
    model = Model.from_equations(
        {"x": 0}, 1, parameters, {"x": "x0"}, measurements={"x": {"error": "e"}}
    )
    walks = np.random.default_rng(1).normal(size=(4, len(TIME))).cumsum(axis=1)
    with pytest.warns(EnkbsWarning) as caught:
        fitted = enkbs.fit(model, [{"time": TIME, "x": walk} for walk in walks])
    assert "no maximum" in fitted.history.attrs["doubt"]
    assert not any("rough" in str(one.message) for one in caught)


def test_the_commands_take_each_file_as_a_run(run, fitted):
    for name, rows in batches(STARTS).groupby("batch"):
        rows.drop(columns="batch").to_csv(f"{name}.csv", index=False)
    enkbs.save_model(decay(), "decay.yaml")
    run("fit decay.yaml a.csv b.csv c.csv -o fitted.yaml")
    run("smooth fitted.yaml a.csv c.csv -o both.csv")
    starts = pd.read_csv("both.csv").groupby("run")["c_smoother_mean"].first()
    assert_allclose(starts[["a", "c"]], fitted.table["estimate"][["c0[a]", "c0[c]"]], rtol=1e-6)
    run("smooth fitted.yaml c.csv -o one.csv")
    alone = pd.read_csv("one.csv")
    assert "run" not in alone
    assert alone["c_smoother_mean"][0] == starts["c"]
    assert "in 3 runs" in run("verify decay.yaml a.csv b.csv c.csv --from 6 -o scores.csv")


@pytest.fixture
def patients(tmp_path):
    model = Model.from_equations(
        {"c": 0}, 0, initial={"c": 1}, events={"dose": {"c": "c + dose"}}
    ).with_measurements({"y": {"value": "c", "error": 9}})
    files = [tmp_path / f"{name}.csv" for name in "ab"]
    for file in files:
        file.write_text("time,y\n0,10\n1,-5\n")
    return model, files


def test_each_file_gets_its_own_rows_of_one_table_of_doses(patients):
    doses = pd.DataFrame({"id": ["a", "b"], "time": [0.2, 0.5], "dose": [2, 5]})
    result = enkbs.smooth(*patients, inputs=doses, run_column="id")
    assert_allclose(result["smoother_mean"].sel(time=1).squeeze(), [3, 6])
    with pytest.warns(EnkbsWarning, match="Every run gets all the rows.*column id"):
        enkbs.smooth(*patients, inputs=doses)
    with pytest.warns(EnkbsWarning, match="run B, which the record lacks, and none for the run b"):
        enkbs.smooth(*patients, inputs=doses.assign(id=["a", "B"]), run_column="id")


def test_a_run_column_that_no_file_can_have_is_refused():
    halves = [batches({"a": 5, "b": 10}), batches({"c": 20})]
    with pytest.raises(InputError, match="no run column 'bacth'"):
        enkbs.fit(decay(), halves, run_column="bacth")
