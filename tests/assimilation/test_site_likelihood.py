"""The likelihood and the smoother on the sites alone, against those of the whole grid."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import enkbs
from enkbs import Model
from enkbs.assimilation.kalman.site_likelihood import site_likelihood
from enkbs.assimilation.likelihood import Wanted
from enkbs.assimilation.problem.problem import Problem

X = np.arange(20.0)
APART = np.abs(X[:, None] - X)


def likelihood(model, record, **wanted):
    return site_likelihood(
        [Problem(model, enkbs.read_observations(record, model))], Wanted(**wanted)
    )


def oscillators(drag="0.3", **changes):
    entries = {
        "equations": {"u": "v", "v": f"-u - {drag}*v + push + 0.1*x"},
        "noise": {"u": 0, "v": {"std": "0.5 + 0.02*x", "length": 3, "shape": "exponential"}},
        "initial": {"u": {"mean": "x/10", "std": 1, "length": 2}, "v": {"mean": 0, "std": 0.5}},
        "measurements": {"y": {"value": "u + t*v + x", "error": 0.3}},
        "grid": {"x": {"size": 20}},
    }
    return Model.from_equations(**entries | changes, inputs={"push": "linear"})


def record_at(sites, times):
    table = pd.DataFrame([(t, x) for t in times for x in sites], columns=["time", "x"])
    table["y"] = table["x"] + np.random.default_rng(0).normal(size=len(table))
    return table.assign(push=0.4 * table["time"])


@pytest.mark.parametrize("drag", ["0.3", "(0.3 + 0.1*x)"])
@pytest.mark.parametrize("times", [[0, 0.5, 2, 9], [0], range(0, 160, 4)])
def test_it_is_the_joint_density(drag, times):
    sites, times = np.array([2.5, 7, 11.25, 12]), np.array(times, float)
    record = record_at(sites, times).sample(frac=1, random_state=0)
    found = likelihood(oscillators(drag), record).run({}, np.zeros(2)).log_likelihood

    # The state is u, v, the time and the number 1.
    rates, noise, start = np.zeros((3, 42, 42))
    rates[:20, 20:40], rates[20:40, :20] = np.eye(20), -np.eye(20)
    rates[20:40, 20:40] = -np.diag(0.3 + 0.1 * X * (drag != "0.3"))
    rates[20:40, 40], rates[20:40, 41], rates[40, 41] = 0.4, 0.1 * X, 1
    noise[20:40, 20:40] = np.outer(0.5 + 0.02 * X, 0.5 + 0.02 * X) * np.exp(-APART / 3)
    start[:20, :20], start[20:40, 20:40] = np.exp(-(APART**2) / 8), 0.25 * np.eye(20)
    both = expm(0.5 * np.block([[-rates, noise], [0 * rates, rates.T]]))
    half, covariances = both[42:, 42:].T, [start]
    for _ in range(round(2 * times[-1])):
        covariances.append(half @ covariances[-1] @ half.T + half @ both[:42, 42:])
    weights = (1 - np.abs(sites[:, None] - X)).clip(0)
    reads = [np.hstack([weights, t * weights, np.zeros((4, 2))]) for t in times]
    first = np.concatenate([X / 10, np.zeros(21), [1]])
    mean = np.concatenate(
        [h @ expm(t * rates) @ first + sites for h, t in zip(reads, times, strict=True)]
    )
    joint = np.zeros((len(times), 4, len(times), 4))
    for i, j in zip(*np.tril_indices(len(times)), strict=True):
        moved = np.linalg.matrix_power(half, round(2 * (times[i] - times[j])))
        joint[i, :, j] = reads[i] @ moved @ covariances[round(2 * times[j])] @ reads[j].T
        joint[j, :, i] = joint[i, :, j].T
    density = multivariate_normal(mean, joint.reshape(len(mean), -1) + 0.09 * np.eye(len(mean)))
    assert found == pytest.approx(density.logpdf(record.sort_index()["y"]), rel=1e-5)


@pytest.mark.filterwarnings("ignore::enkbs.EnkbsWarning")
def test_a_steady_covariance_is_reused_without_loss():
    model = oscillators(measurements={"y": {"value": "u + x", "error": 0.3}})
    record = record_at([2.5, 7, 11.25], range(0, 400, 4))
    exact = enkbs.smooth(model, record, method="exact", keep_members=True)["log_likelihood"].item()
    assert likelihood(model, record).run({}, np.zeros(2)).log_likelihood == pytest.approx(
        exact, rel=1e-4
    )


@pytest.mark.parametrize("equation", ["u[x+1]", "u^2", "t*u", "push*u", "laplacian(u)"])
def test_other_drifts_are_left_to_the_ensemble(equation):
    record = record_at([3], [0, 1])
    assert likelihood(oscillators(), record)
    assert likelihood(oscillators(), record, members=40) is None
    assert likelihood(oscillators(equations={"u": "v", "v": equation}), record) is None


@pytest.mark.filterwarnings("ignore:.*far beyond the rest")
def test_the_stations_give_the_exact_fit(shared):
    folder = shared / "cases" / "maps" / "stations"
    history = enkbs.fit(folder / "model.yaml", folder / "obs.nc").history
    assert json.loads(history.attrs["settings"])["method"] == "exact"
    np.testing.assert_allclose(history["estimate"], [2.72, 3.11, 1.22, 2.39, 0.334], rtol=3e-3)


def noisy_record(times):
    record = record_at([2.5, 7, 11.25], times)
    return record.assign(y=record["y"].where(record.index % 5 > 0))


@pytest.mark.filterwarnings("ignore::enkbs.EnkbsWarning")
@pytest.mark.parametrize("drag", ["0.3", "(0.3 + 0.1*x)"])
def test_the_smoother_on_the_sites_is_that_of_the_whole_grid(drag):
    model, record = oscillators(drag), noisy_record([0, 0.5, 2, 3, 4])
    options = {"method": "exact", "forecast": 1, "every": 0.5}
    found, whole = (enkbs.smooth(model, record, keep_members=on, **options) for on in (False, True))
    assert "plan" in whole.attrs and "plan" not in found.attrs
    for key in ("filter_mean", "filter_std", "smoother_mean", "smoother_std", "log_likelihood"):
        np.testing.assert_allclose(found[key], whole[key], rtol=5e-3, atol=5e-3)


@pytest.mark.filterwarnings("ignore::enkbs.EnkbsWarning")
@pytest.mark.parametrize("cut", [1, 3])
def test_few_sites_are_smoothed_exactly_by_default_and_can_be_resumed(cut, tmp_path):
    model = oscillators(grid={"x": {"size": 120}})
    record = noisy_record(range(6))
    whole = enkbs.smooth(model, record)
    assert json.loads(whole.attrs["settings"])["method"] == "exact"
    enkbs.write_artifact(
        enkbs.smooth(model, record[record["time"] < cut], forecast=1, every=1), tmp_path / "a.nc"
    )
    middle = enkbs.smooth(model, record[record["time"] == cut], resume=tmp_path / "a.nc")
    last = enkbs.smooth(model, record[record["time"] > cut], resume=middle)
    for key in ("filter_mean", "smoother_std"):
        np.testing.assert_allclose(last[key], whole[key][cut + 1 :], atol=1e-9)
    assert last["log_likelihood"].item() == pytest.approx(whole["log_likelihood"].item())
    members = enkbs.smooth(model, record[record["time"] > cut], resume=middle, keep_members=True)
    assert members["filter_members"].sizes["time"] == 5 - cut
