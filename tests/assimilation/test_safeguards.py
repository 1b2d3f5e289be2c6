"""What the default scheme does beyond the reference. Each test fails without its mechanism."""

import numpy as np
import pandas as pd
import pytest

import enkbs
from enkbs import Model
from enkbs.experiments import coverage
from enkbs.noise.streams import NumpyStream
from enkbs.paper.config import Coverage

CONSTANT = Model.from_equations({"x": "0"}, 0, measurements={"x": {"error": 2}})


@pytest.mark.parametrize("options", [{"inflation_rate": 0.3}, {"inflation": 1.2}])
def test_the_users_inflation_acts_as_in_a_fading_kalman_filter(options):
    """The rate acts all the time, and the factor only where there is a value."""
    time, values = np.array([0, 1, 1.5, 4, 5]), np.array([np.nan, 1, np.nan, 0, 1])
    variances = [1.0]
    for interval, value in zip(np.diff(time), values[1:], strict=True):
        variance = variances[-1] * np.exp(options.get("inflation_rate", 0) * interval)
        if np.isfinite(value):
            variance = 1 / (1 / (variance * options.get("inflation", 1)) + 1 / 4)
        variances.append(variance)
    result = enkbs.smooth(CONSTANT, pd.DataFrame({"time": time, "x": values}), **options)
    np.testing.assert_allclose(result["filter_std"][:, 0] ** 2, variances)


def idle_beside_an_exact_observation(push):
    """The filter for a variable that no sensor sees, so that its mean is 0 and its variance ½.

    The model lacks the `push` that the record of y has.
    """
    equations = {"x": "-x", "idle": "-idle", "y": "10*x"}
    model = Model.from_equations(equations, 1).with_coordinates([0, 1, 2])
    record = enkbs.simulate(Model.from_equations(equations | {"y": f"10*x + {push}"}, 1), 40, 0.002)
    result = enkbs.smooth(model, record, observe=["y"], members=10, radius=100, filter_only=True)
    idle = result.sel(variable="idle")
    return (idle["filter_mean"] ** 2).mean(), (idle["filter_std"] ** 2).mean()


def test_deferred_noise_and_inflation_keep_the_spread_of_an_unseen_variable():
    """Without the first its variance is 0.03, and without the second 0.36."""
    _, variance = idle_beside_an_exact_observation("0")
    assert variance == pytest.approx(0.5, rel=0.2)


def test_damping_keeps_a_biased_sensor_from_dragging_an_unseen_variable():
    """Without it, the mean square is 200 to 300."""
    with pytest.warns(enkbs.EnkbsWarning):
        square, _ = idle_beside_an_exact_observation("300*sin(20*t)")
    assert square < 100


def test_inflation_cannot_run_away_where_no_update_removes_anything():
    model = Model.from_equations({"x": "x", "idle": "0"}, 0, measurements={"x": {"error": 1}})
    record = pd.DataFrame({"time": np.arange(500), "x": (-1) ** np.arange(500)})
    result = enkbs.smooth(model.with_coordinates([0, 1]), record, members=10, radius=100)
    assert 0.7 < result["filter_std"].sel(variable="idle")[-1] <= 1


def test_relaxation_fades_the_past_unless_the_drift_is_linear_or_noise_covers_it():
    """Each model is a constant in effect, so its variance after k values would be 1/(1 + k/4)."""
    record = pd.DataFrame({"time": np.arange(400), "x": 2 * (-1) ** np.arange(400)})

    def widening(drift, noise):
        equations = {"x": "0", "other": drift}
        model = Model.from_equations(equations, [0, noise], measurements={"x": {"error": 2}})
        return enkbs.smooth(model, record, members=8)["filter_std"][-1, 0] ** 2 * (1 + 400 / 4)

    assert widening("-other", 0) == pytest.approx(1)
    assert widening("-other^3", 1) == pytest.approx(1, rel=1e-3)  # no noise before the first value
    # With a share α put back, the variance falls as k^(α − 1) at first, and then as 1/((1 − α) k).
    assert widening("-other^3", 0) == pytest.approx(1 / (1 - 0.25 * 2 / 7), rel=0.01)


def test_a_fit_relaxes_as_well():
    """Its 8 members are 4 opposite pairs. The standard error of a start grows as the past fades."""
    record = pd.DataFrame({"time": np.arange(400), "x": 2 * (-1) ** np.arange(400)})

    def error(drift):
        model = Model.from_equations(
            {"x": drift}, 0, {"a": {"guess": 0.1}}, measurements={"x": {"error": 2}}
        )
        return enkbs.fit(model, record).table["std_error"]["a"]

    assert error("a + 1e-3*sin(x)^9") > 1.02 * error("a")


def test_opposite_pairs_make_a_fit_independent_of_the_seed():
    """With independent members, it moves by a tenth of a standard error."""
    span = Coverage(records=1, dt=0.05, duration=25, substeps=100, error=1, scatter=1.5)
    true = coverage.measured_model("lorenz63", 1)
    record, guess = coverage.record_and_guess(true, span, NumpyStream(0))
    tables = [enkbs.fit(guess, record, observe=["x"], seed=seed).table for seed in range(5)]
    scatter = np.std([table["estimate"] for table in tables], axis=0, ddof=1)
    assert (scatter < 0.04 * tables[0]["std_error"]).all()
