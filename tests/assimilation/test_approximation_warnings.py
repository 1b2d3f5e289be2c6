"""Where a mean and a spread mislead, the result is mended or a warning gives the reason."""

import numpy as np
import pandas as pd
import pytest

import enkbs
from enkbs import EnkbsWarning, Model

SHARES = {"a": "-0.5*a", "b": "0.5*a - 0.2*b", "c": "0.2*b"}
SEEN = pd.DataFrame({"time": range(6), "y": [0.05, 0.4, 0.53, 0.56, 0.47, 0.46]})
pytestmark = pytest.mark.filterwarnings("ignore:The record contradicts")


def shares(noise, units=1):
    covariance = np.array([[2, -1, -1], [-1, 1, 0], [-1, 0, 1]]) / 1e4
    sizes = np.array([1, 1, units])
    return Model.from_equations(
        SHARES | {"c": f"{units}*0.2*b"},
        sizes[:, None] * np.array(noise),
        initial=(sizes * [0.8, 0.1, 0.1], covariance * np.outer(sizes, sizes)),
        bounds={name: {"min": 0} for name in SHARES},
        measurements={"y": {"value": "b", "error": 0.05}},
    )


@pytest.mark.parametrize("filter_only", [False, True])
@pytest.mark.parametrize(("units", "conserved"), [(1, r"a \+ b \+ c"), (100, r"a \+ b \+ 0.01\*c")])
def test_bounds_that_break_a_conserved_sum_get_a_warning(units, conserved, filter_only):
    model = shares([[0.03, 0], [-0.03, 0.03], [0, -0.03]], units)
    with pytest.warns(
        EnkbsWarning, match=f"bounds move the means: the model conserves {conserved},"
    ):
        enkbs.smooth(model, SEEN, forecast=40, filter_only=filter_only, check=False)


def test_bounds_that_break_nothing_get_none():
    far_from_them = enkbs.smooth(shares([[0.003, 0], [-0.003, 0.003], [0, -0.003]]), SEEN)
    np.testing.assert_allclose(far_from_them["smoother_mean"].sum("variable"), 1, atol=1e-6)
    unconserved = enkbs.smooth(shares(0.03 * np.eye(3)), SEEN, forecast=40, check=False)
    assert unconserved["smoother_mean"].min() >= 0


def test_the_shared_shares_get_that_warning(shared):
    case = shared / "cases/numerics/clipped_shares"
    with pytest.warns(EnkbsWarning, match="The bounds move the means"):
        enkbs.smooth(case / "model.yaml", case / "obs.csv", forecast=40)


def test_the_shared_clipped_rate_gets_a_warning_whose_remedy_works(shared):
    case = shared / "cases/numerics/clipped_rate"
    with pytest.warns(EnkbsWarning, match="Gaussian approximation is poor.*particles"):
        assert "doubt" in enkbs.smooth(case / "model.yaml", case / "obs.csv").attrs
    result = enkbs.smooth(case / "model.yaml", case / "obs.csv", method="particles")
    expected = pd.read_csv(case / "expected.csv")
    errors = (result["smoother_mean"].values[:, 0] - expected["smoother_mean"]) / expected[
        "smoother_std"
    ]
    assert np.sqrt(np.mean(errors**2)) < 0.1


@pytest.mark.parametrize("first", [170.0, None])
def test_particles_report_an_angle_on_one_turn(first):
    """With a wide start, this is the Kalman smoother of a random walk."""
    compass = {"value": "h*180/pi", "error": 5, "wrap": 360}
    wide = {"h": {"mean": 1, "std": 6}}
    model = Model.from_equations({"h": 0}, 0.05, initial=wide, measurements={"compass": compass})
    record = pd.DataFrame({"time": range(5), "compass": [first, 176, -178, 174, -175]})
    result = enkbs.smooth(model, record, method="particles")
    straight = model.with_measurements({"compass": {"value": "h*180/pi", "error": 5}})
    expected = enkbs.smooth(straight, record.assign(compass=record["compass"] % 360))
    np.testing.assert_allclose(result["smoother_mean"], expected["smoother_mean"], atol=0.01)
    np.testing.assert_allclose(result["smoother_std"], expected["smoother_std"], rtol=0.15)


def test_particles_keep_the_turns_where_they_matter():
    """A spring pulls the dial back, so a whole turn is another state."""
    dial = {"value": "h", "error": 0.3, "wrap": "2*pi"}
    wide = {"h": {"mean": 0, "std": 6}}
    model = Model.from_equations({"h": "-0.001*h"}, 0.1, initial=wide, measurements={"dial": dial})
    result = enkbs.smooth(
        model, pd.DataFrame({"time": [0, 1], "dial": [0.1, 0]}), method="particles"
    )
    assert result["filter_std"][0, 0] == pytest.approx(6, rel=0.05)


def test_the_shared_heading(shared):
    case = shared / "cases/numerics/heading"
    found = enkbs.smooth(case / "model.yaml", case / "obs.csv", method="particles").sel(
        time=5, variable="h"
    )
    assert found["filter_mean"] % (2 * np.pi) == pytest.approx(2.955, abs=0.005)
    assert found["filter_std"] == pytest.approx(0.046, abs=0.003)


def test_the_noise_floor_covers_the_chance_correlations_of_a_given_ensemble():
    """Two rings of Lorenz-96 are not connected, so the ACI of the unmeasured one is by chance."""

    def rate(x):
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8

    def step(state, t):
        rings = state.reshape(2, 6, -1)
        return (rings + 0.02 * rate(rings + 0.01 * rate(rings))).reshape(state.shape)

    members = 2 + 3 * np.random.default_rng(0).standard_normal((12, 61))
    for _ in range(200):
        members = step(members, 0)
    names = [f"{ring}{i}" for ring in "ab" for i in range(6)]
    measurements = {name: {"error": 1} for name in names[:6]}
    truth = Model.from_step(
        names,
        step,
        0.02,
        initial=dict(zip(names, members[:, 0], strict=True)),
        jit=False,
        measurements=measurements,
    )
    path = enkbs.simulate(truth, 4, 0.1)
    result = enkbs.causal_influence(
        truth.with_initial(members[:, 1:]), path, observe=names[:6], causes=["b0"]
    )
    assert 1e-3 < result["aci"].mean() < result["aci_noise_floor"]
