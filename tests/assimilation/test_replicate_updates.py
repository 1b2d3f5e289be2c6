"""The values of one quantity at one time make one update, in whatever order they come."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit

import enkbs
from enkbs import Model

X = np.linspace(-8, 8, 16001)
LOGISTIC = {"value": "1/(1 + exp(-2*x))", "distribution": "binomial", "trials": 1}
STUDENT = {"value": "x", "error": 0.2, "distribution": "student", "degrees": 3}


def bayes(likelihoods):
    """Under a standard normal prior: the mean, the spread and the log-likelihood."""
    weights = stats.norm.pdf(X) * np.prod(likelihoods, axis=0) * (X[1] - X[0])
    mean = np.average(X, weights=weights)
    return mean, np.average((X - mean) ** 2, weights=weights) ** 0.5, np.log(weights.sum())


def first_update(measurements, columns, grid=None):
    model = Model.from_equations({"x": "-x"}, 1, measurements=measurements, grid=grid)
    record = pd.concat([pd.DataFrame({"time": 0, **columns}), pd.DataFrame({"time": [1]})])
    result = enkbs.smooth(model, record, filter_only=True, check=False)
    mean, std = (result[key].values[0].ravel()[-1] for key in ("filter_mean", "filter_std"))
    return mean, std, float(result["log_likelihood"])


@pytest.mark.filterwarnings("ignore:The record contradicts")  # the two clusters do
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("measurement", "values", "likelihood"),
    [
        (LOGISTIC, [0] * 25 + [1] * 5, lambda y: stats.bernoulli.pmf(y, expit(2 * X))),
        (STUDENT, [-2.1, -2, -1.9, 1, 1.1, 1.2], lambda y: stats.t.pdf(y, 3, X, 0.2)),
        (
            {"value": "exp(x)", "distribution": "negative_binomial", "dispersion": 0.5},
            [0] * 12 + [3, 9, 40],
            lambda y: stats.nbinom.pmf(y, 0.5, 0.5 / (0.5 + np.exp(X))),
        ),
        (
            {"value": "x", "error": 0.3},
            ["<-1"] * 9 + [-0.9, -0.7],
            lambda y: stats.norm.cdf(-1, X, 0.3) if y == "<-1" else stats.norm.pdf(y, X, 0.3),
        ),
    ],
)
def test_sorted_replicates_give_bayes_rule(measurement, values, likelihood, order):
    found = first_update({"y": measurement}, {"y": values[::order]})
    np.testing.assert_allclose(found, bayes([likelihood(y) for y in values]), atol=1e-3)


def test_columns_that_measure_one_quantity_make_one_update():
    """These are the items of a test in order of difficulty, with a count that falls as x rises."""
    levels = np.linspace(-2, 2, 20)
    answers = 1 * (levels < -0.5)
    measurements = {
        f"y{j}": LOGISTIC | {"value": f"1/(1 + exp(-3*(x - ({level}))))"}
        for j, level in enumerate(levels)
    }
    measurements["n"] = {"value": "2*exp(-x)", "distribution": "poisson"}
    columns = {f"y{j}": [answer] for j, answer in enumerate(answers)} | {"n": [4]}
    each = stats.bernoulli.pmf(answers[:, None], expit(3 * (X - levels[:, None])))
    expected = bayes([*each, stats.poisson.pmf(4, 2 * np.exp(-X))])
    np.testing.assert_allclose(first_update(measurements, columns), expected, atol=1e-3)


def test_replicates_at_a_site_of_a_grid_make_one_update():
    """The points are independent, and the rows of two sites alternate."""
    values = [0] * 25 + [1] * 5
    columns = {"r": [0, 2] * 30, "y": np.repeat(values, 2)}
    with pytest.warns(enkbs.EnkbsWarning, match="repeat a time and a position"):
        found = first_update({"y": LOGISTIC}, columns, grid={"r": {"size": 3}})
    mean, std, log_likelihood = bayes([stats.bernoulli.pmf(y, expit(2 * X)) for y in values])
    np.testing.assert_allclose(found, [mean, std, 2 * log_likelihood], atol=1e-3)


def test_the_order_of_rows_changes_no_estimate_and_the_result_keeps_it():
    model = Model.from_equations({"x": "-0.1*x"}, 0.3, measurements={"y": LOGISTIC})
    random = np.random.default_rng(0)
    record = pd.DataFrame({"time": np.repeat(range(30), 20), "y": random.integers(2, size=600)})
    ordered = record.sort_values(["time", "y"])
    one, other = (enkbs.smooth(model, table) for table in (record, ordered))
    xr.testing.assert_equal(
        one.drop_vars(["replicates", "observations"]),
        other.drop_vars(["replicates", "observations"]),
    )
    np.testing.assert_array_equal(one["replicates"].values.ravel(), record["y"])


@pytest.mark.parametrize("name", ["obs.csv", "ones_first.csv", "shuffled.csv"])
def test_the_shared_replicates_in_three_orders(shared, name):
    case = shared / "cases/numerics/replicate_order"
    result, expected = (
        enkbs.smooth(case / "model.yaml", case / name),
        pd.read_csv(case / "expected.csv"),
    )
    for stage in ("filter", "smoother"):
        for key in (f"{stage}_mean", f"{stage}_std"):
            assert (
                abs(result[key].values[:, 0] - expected[key]) < 0.1 * expected[f"{stage}_std"]
            ).all()
    assert result["log_likelihood"] == pytest.approx(-1097.06, abs=0.05)
    assert enkbs.fit(case / "model.yaml", case / name).table.loc["s", "estimate"] == pytest.approx(
        0.395, abs=0.02
    )


@pytest.mark.filterwarnings("ignore:.*repeat a time")
@pytest.mark.parametrize("grid", [None, {"r": {"size": 4}}])
def test_one_crowded_time_costs_no_memory_at_the_others(grid, tmp_path):
    """The mean of the crowd, with its smaller error, says just as much."""
    model = Model.from_equations(
        {"x": "-0.1*x"},
        0.3,
        measurements={"y": {"value": "x", "error": "e"}},
        inputs={"e": "hold"},
        start=-1,
        grid=grid,
    )
    random = np.random.default_rng(0)
    plain = pd.DataFrame({"time": np.arange(5000), "r": 1, "e": 1.0, "y": random.normal(size=5000)})
    crowd = pd.DataFrame({"time": 2500, "r": 1, "e": 1.0, "y": random.normal(size=5000)})
    crowded = pd.concat([plain[:2500], crowd, plain[2501:]])
    plain.loc[2500, ["e", "y"]] = 5000**-0.5, crowd["y"].mean()
    expected = enkbs.smooth(model, plain, forecast=2, thin=3)

    tracemalloc.start()
    try:
        result = enkbs.smooth(model, crowded, forecast=2, thin=3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6
    xr.testing.assert_allclose(result["smoother_mean"], expected["smoother_mean"], atol=0.01)

    whole = enkbs.smooth(model, crowded)
    enkbs.write_artifact(whole, tmp_path / "result.nc")
    saved = enkbs.read_artifact(tmp_path / "result.nc")
    first, count = (int(saved[key].sel(time=2500)) for key in ("first_reading", "reading_count"))
    values = saved["observations" if grid else "replicates"][first : first + count, 0]
    np.testing.assert_array_equal(values, crowd["y"])
    assert enkbs.plot(saved).axes


def test_a_total_covers_only_the_period_that_the_record_states():
    """The rate is a constant 1, so each total equals the length of its own period."""
    model = Model.from_equations(
        {"x": 0},
        0,
        initial={"x": {"mean": 0, "std": 10}},
        measurements={"y": {"value": "x", "error": 0.1, "total": True}},
        start=0,
    )
    bounds = np.array([[1.0, 2], [2, 4], [7, 8], [8, 9], [9, 12]])
    record = xr.Dataset(
        {"y": ("time", [1.1, 1.9, 0.9, np.nan, 3.1]), "edges": (("time", "side"), bounds)},
        {"time": ("time", bounds.mean(axis=1), {"bounds": "edges"})},
    )
    lengths, totals = np.array([1, 2, 1, 3]), np.array([1.1, 1.9, 0.9, 3.1])
    precision = lengths @ lengths / 0.01 + 0.01
    result = enkbs.smooth(model, record)
    np.testing.assert_allclose(result["smoother_mean"], lengths @ totals / 0.01 / precision, 1e-6)
    np.testing.assert_allclose(result["smoother_std"], precision**-0.5, 1e-6)
    np.testing.assert_array_equal(result["period"].dropna("time").values.ravel(), lengths)
    by_particles = enkbs.smooth(model, record, method="particles")
    assert by_particles["filter_mean"][-1, 0] == pytest.approx(1.0133, abs=0.01)
