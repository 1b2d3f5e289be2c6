"""Totals and replicates, against the Gaussian distribution of a whole path."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import enkbs
from enkbs import EnkbsWarning, InputError, Model

TOTAL = {"y": {"value": "2*x", "total": True, "error": 0.3}}
RECORD = pd.DataFrame({"time": [0, 1, 2, 2.5, 4, 5], "y": [None, 1.5, None, -1, 0.5, 2]})


def exact_totals(step=0.005):
    """For dx = −x/2 dt + dW, which is stationary: the smoother, and the log-likelihood."""
    time = np.arange(0, 5 + step / 2, step)
    covariance = np.exp(-np.abs(time - time[:, None]) / 2)
    seen = RECORD.dropna()
    ends = np.rint(np.append(0, seen["time"]) / step).astype(int)
    operator = np.zeros((len(seen), len(time)))
    for row, first, last in zip(operator, ends[:-1], ends[1:], strict=True):
        row[first : last + 1] = 2 * step
        row[[first, last]] = step
    scatter = operator @ covariance @ operator.T + 0.09 * np.eye(len(seen))
    gain = covariance @ operator.T @ np.linalg.inv(scatter)
    at = np.rint(RECORD["time"] / step).astype(int)
    std = np.sqrt((covariance - gain @ operator @ covariance).diagonal())
    return (gain @ seen["y"])[at], std[at], stats.multivariate_normal(cov=scatter).logpdf(seen["y"])


def decay(state, t, push):
    return push - state / 2


PUSH = {"inputs": {"push": "hold"}, "measurements": TOTAL}
MODELS = {
    "text": lambda: Model.from_equations({"x": "push - x/2"}, "1 + push", **PUSH),
    "function": lambda: Model.from_function(
        ["x"], decay, lambda state, t, push: [1 + push], **PUSH
    ),
    "step": lambda: Model.from_step(
        ["x"],
        lambda x, t, push: push + np.exp(-0.0025) * x,
        0.005,
        np.sqrt(1 - np.exp(-0.005)),
        **PUSH,
    ),
}


@pytest.mark.parametrize(
    ("kind", "method"), [*((kind, "enkbs") for kind in MODELS), ("text", "particles")]
)
def test_a_total_is_the_integral_since_the_last_value(kind, method):
    result = enkbs.smooth(MODELS[kind](), RECORD.assign(push=0), method=method)
    mean, std, total = exact_totals()
    within = 0.08 if method == "particles" else 0.01
    assert result["variable"].values.tolist() == ["x"]
    np.testing.assert_allclose(result["smoother_mean"][:, 0], mean, atol=within)
    np.testing.assert_allclose(result["smoother_std"][:, 0], std, atol=within)
    assert float(result["log_likelihood"]) == pytest.approx(total, abs=3 * within)


def test_a_total_runs_on_across_a_resumed_run():
    model, record = MODELS["text"](), RECORD.assign(push=0)
    later = enkbs.smooth(model, record[3:], resume=enkbs.smooth(model, record[:3]))
    assert float(later["log_likelihood"]) == pytest.approx(exact_totals()[2], abs=0.02)


def test_a_total_leaves_the_rest_of_a_localized_ring_as_it_was():
    ring = enkbs.lorenz96(8, noise=0).with_initial({f"x{i}": i % 3 for i in range(1, 9)})
    totalled = ring.with_measurements({"y": {"value": "x3", "total": True, "error": 0.1}})
    path = enkbs.simulate(totalled, 0.5, 0.1, substeps=2000)
    np.testing.assert_array_equal(
        path["state"], enkbs.simulate(ring, 0.5, 0.1, substeps=2000)["state"]
    )
    result = enkbs.smooth(totalled, path, observe=["y"], radius=2, members=8)
    np.testing.assert_allclose(result["smoother_mean"], path["state"], atol=0.01)


def test_a_simulated_total_covers_the_time_between_the_rows_that_are_kept():
    entry = {"y": {"value": "x", "total": True, "error": 0}}
    model = Model.from_equations({"x": 1}, 0, initial={"x": 0}, measurements=entry)
    path = enkbs.simulate(model, 6, 1, substeps=1000, thin=2)
    np.testing.assert_allclose(path["measurements"][:, 0], [np.nan, 2, 6, 10], atol=0.01)


WALK = Model.from_equations(
    {"x": 0}, 1, inputs={"s": "hold"}, measurements={"y": {"value": "x", "error": "s"}}
)
TWICE = pd.DataFrame(
    {"time": [0, 0, 1, 2, 2, 2], "y": [0.3, 0.9, 1, 2, None, 0.4], "s": [1, 2, 1, 0.5, 1, 1]}
)


@pytest.mark.parametrize(("method", "within"), [("enkbs", 1e-9), ("particles", 0.05)])
def test_replicates_each_count_with_their_own_error(method, within):
    seen = TWICE.dropna()
    time = seen["time"].values
    scatter = 1 + np.minimum(time, time[:, None]) + np.diag(seen["s"] ** 2)
    gain = (1 + np.minimum(np.arange(3)[:, None], time)) @ np.linalg.inv(scatter)
    result = enkbs.smooth(WALK, TWICE, method=method)
    np.testing.assert_allclose(result["smoother_mean"][:, 0], gain @ seen["y"], atol=within)
    expected = stats.multivariate_normal(cov=scatter).logpdf(seen["y"])
    assert float(result["log_likelihood"]) == pytest.approx(expected, abs=within)
    assert int(result["values_used"][0]) == 5


def test_a_long_table_has_replicates_too():
    model = Model.from_equations({"x": 0}, 1, measurements={"y": {"value": "x", "error": 1}})
    table = pd.DataFrame({"time": [0, 0, 1], "name": "y", "value": [1.0, 2.0, 3.0]})
    np.testing.assert_array_equal(
        enkbs.read_observations(table, model)["replicates"][..., 0], [[1, 2], [3, np.nan]]
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            {"time": [0, 0, 1, 1], "y": [1, 2, 3, 4], "subject": list("abab")},
            "'subject' tells them apart",
        ),
        ({"time": [0, 1, 1, 2], "y": [1, 2.5, 2.5, 4]}, "they are copies"),
        ({"time": [0, 1, 2, 1, 2], "y": [1, 2, 3, 4, 5]}, "the times go back"),
    ],
)
def test_repeats_that_may_be_something_else_get_a_warning(table, message):
    with pytest.warns(EnkbsWarning, match=message):
        enkbs.read_observations(pd.DataFrame(table).assign(s=1), WALK)


def test_an_exact_column_cannot_have_two_values_at_a_time():
    assert enkbs.read_observations(TWICE.assign(x=TWICE["time"]), WALK).sizes["time"] == 3
    with pytest.raises(InputError, match="row 2: a duplicate of the time on row 1, with another x"):
        enkbs.read_observations(TWICE.assign(x=np.arange(6)), WALK)


@pytest.mark.filterwarnings("ignore::enkbs.EnkbsWarning")
def test_every_kind_of_reading_is_saved_and_drawn(tmp_path):
    entries = {
        "cases": {"value": "exp(x)", "total": True, "distribution": "poisson"},
        "positive": {"value": "1/(1 + exp(-x))", "distribution": "binomial", "trials": "tested"},
        "x": {"error": 0.5},
    }
    model = Model.from_equations(
        {"x": "-a*x"}, 0.3, {"a": {"guess": 0.5, "min": 0}}, time_unit="day", measurements=entries
    )
    columns = {
        "cases": [None, None, 3, None, 2],
        "positive": [1, 3, 2, None, 9],
        "tested": [2, 5, 5, 5, 10],
    }
    dates = pd.to_datetime(["2020-01-01", "2020-01-01", "2020-01-03", "2020-01-04", "2020-01-06"])
    record = pd.DataFrame({"date": dates, "x": ["<0", "0.4", ">0.1", "0.2", "1"], **columns})
    for result in (enkbs.smooth(model, record, every=0.5), enkbs.fit(model, record).history):
        enkbs.write_artifact(result, tmp_path / "result.nc")
        figure = enkbs.plot(enkbs.read_artifact(tmp_path / "result.nc"))
        panels = {axes.get_ylabel(): axes for axes in figure.axes}
        drawn = {
            label: np.concatenate(
                [line.get_ydata() for line in axes.lines if line.get_marker() != "None"]
            )
            for label, axes in panels.items()
            if label.startswith(("cases", "positive", "x"))
        }
        np.testing.assert_allclose(drawn["cases\nper unit time"], [3 / 2, 2 / 3])
        np.testing.assert_allclose(drawn["positive / trials"], [0.5, 0.6, 0.4, 0.9])
        np.testing.assert_allclose(np.sort(drawn["x"]), [0, 0.1, 0.2, 0.4, 1])
