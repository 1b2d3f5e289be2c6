"""Noise and drift that change between two rows, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import enkbs
from enkbs import EnkbsWarning, Model

VAGUE = {"y": {"value": "x", "error": 1e6}}
pytestmark = pytest.mark.filterwarnings("ignore:The record contradicts")


def at_the_end(model, time, **options):
    result = enkbs.smooth(model, pd.DataFrame({"time": time, "y": 0.0}), **options)
    return result.isel(time=-1, variable=0)


# The amplitude as text and in Python, and the times within [0, 21] at which it is not smooth.
NOISES = {
    "weekends": (
        "where(t - 7*floor(t/7) >= 5, 1, 1/6)",
        lambda t: 1 if t % 7 >= 5 else 1 / 6,
        [5, 7, 12, 14, 19],
    ),
    "daily cycle": ("sin(2*pi*t)", lambda t: np.sin(2 * np.pi * t), np.arange(1, 21)),
    "burst": (
        "where(17.2 < t < 17.3, 3, 0.1)",
        lambda t: 3 if 17.2 < t < 17.3 else 0.1,
        [17.2, 17.3],
    ),
    "bump": (
        "exp(-((t - 19)/0.05)^2)",
        lambda t: np.exp(-(((t - 19) / 0.05) ** 2)),
        [18.7, 19, 19.3],
    ),
}


@pytest.mark.parametrize("rate", [0, 0.4])
@pytest.mark.parametrize("form", ["text", "function", "stiff"])
@pytest.mark.parametrize("shape", NOISES)
def test_noise_that_varies_between_rows_adds_its_integral(shape, form, rate):
    text, amplitude, breaks = NOISES[shape]
    equations = {"x": f"-{rate}*x", "z": "1e5*(x - z)" if form == "stiff" else "0"}
    noise = (lambda state, t: [amplitude(t), 0]) if form == "function" else {"x": text, "z": 0}
    model = Model.from_equations(equations, noise, initial={"x": {"std": 0.1}}, measurements=VAGUE)
    variance, _ = quad(
        lambda t: amplitude(t) ** 2 * np.exp(2 * rate * (t - 21)), 0, 21, points=breaks, limit=200
    )
    variance += 0.01 * np.exp(-42 * rate)
    end = at_the_end(model, [0, 7, 14, 21], members=12)
    assert end["filter_std"] == pytest.approx(variance**0.5, rel=0.005)


@pytest.mark.parametrize("level", [0, 1, 1e6])
@pytest.mark.parametrize("width", [2e-5, 2e-4])
def test_a_pulse_of_noise_on_a_variable_at_rest_adds_its_integral(level, width):
    """The pulse's early tail is lost in the rounding of any level but 0."""
    model = Model.from_equations(
        {"x": f"0.2*({level} - x)"},
        f"exp(-((t - 0.666)/{width})^2)",
        initial={"x": {"mean": level, "std": 0}},
        measurements={"y": {"value": f"x - {level}", "error": 1e6}},
    )
    variance = width * (np.pi / 2) ** 0.5 * np.exp(-0.4 * (0.7 - 0.666) + (0.2 * width) ** 2 / 2)
    end = at_the_end(model, [0, 0.7], members=50)
    assert end["filter_std"] == pytest.approx(variance**0.5, rel=1e-5)


def test_noise_that_follows_a_hidden_phase_adds_its_integral():
    """No search can find these changes in advance, so the error estimate must."""
    model = Model.from_equations(
        {"x": 0, "p": 1},
        {"x": "where(p - 7*floor(p/7) > 2, 1, 0)*where(p - 7*floor(p/7) < 3, 1, 0)", "p": 0},
        initial={"x": 0, "p": 0},
        measurements=VAGUE,
    )
    end = at_the_end(model, [0, 7, 14, 21], members=12, check=False)
    assert end["filter_std"] == pytest.approx(3**0.5, rel=0.01)


@pytest.mark.parametrize("observed", ["with error", "exactly"])
def test_particles_see_noise_between_rows(observed):
    model = Model.from_equations(
        {"x": 0, "z": "-z"},
        {"x": NOISES["weekends"][0], "z": 1},
        initial={"x": 0},
        measurements={"x": {"error": 1}} if observed == "with error" else {},
    )
    record = pd.DataFrame({"time": [0, 7], "x": [None, 1.0]})
    variance = 2 + 5 / 36 + (observed == "with error")
    result = enkbs.smooth(model, record, method="particles")
    expected = -(1 / variance + np.log(2 * np.pi * variance)) / 2
    assert result["log_likelihood"] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(
    ("pulse", "dose"),
    [
        ("1e6*(t - 10*floor(t/10) < 1e-6)", 100),
        ("1e4*(abs(t - 505.3) < 5e-5)", 1),
        ("exp(-((t - 505.3)/1e-3)^2)/1e-3", np.pi**0.5),
        ("max(0, 1 - abs(t - 505.3)/1e-3)/1e-3", 1),
        ("(tanh((t - 505.3)/1e-5) - tanh((t - 505.301)/1e-5))/2e-3", 1),
        ("(t > 505)*(t - 505)*exp(-abs(t - 505)/1e-3)/1e-6", 1),
        ("sin(2*pi*t)^2", 500),
        ("100*(sin(2*pi*t) > cos(pi/1000))", 100),
    ],
)
def test_no_pulse_in_the_drift_is_too_short(pulse, dose):
    model = Model.from_equations({"x": pulse}, 0, initial={"x": 0}, measurements=VAGUE)
    assert at_the_end(model, np.arange(0, 1001, 100))["filter_mean"] == pytest.approx(
        dose, rel=1e-5
    )


def test_a_pulse_may_be_timed_by_an_input():
    model = Model.from_equations(
        {"x": "1e3*(abs(t - due) < 5e-4)"},
        0,
        initial={"x": 0},
        inputs={"due": "hold"},
        measurements=VAGUE,
    )
    record = pd.DataFrame({"time": [0, 100, 200], "due": [31.7, 177.1, 0], "y": 0.0})
    np.testing.assert_allclose(enkbs.smooth(model, record)["filter_mean"][:, 0], [0, 1, 2], 1e-6)


def test_a_brief_damping_acts_only_on_the_noise_before_it():
    equations = {"x": "-1000*x*(0.7 < t < 0.701)"}
    model = Model.from_equations(equations, 1, initial={"x": 0}, measurements=VAGUE)
    variance = 0.7 * np.exp(-2) - np.expm1(-2) / 2000 + 0.299
    assert at_the_end(model, [0, 0.1, 0.2, 1])["filter_std"] == pytest.approx(variance**0.5, 0.002)


def test_the_time_of_a_jump_in_the_noise_can_be_fitted():
    """Each increment has the variance 4·share + 0.25·(1 − share)."""
    random = np.random.default_rng(0)
    steps = random.standard_normal(400) * np.sqrt(0.3 * 4 + 0.7 * 0.25)
    record = pd.DataFrame({"time": np.arange(401), "x": np.append(0, steps.cumsum())})
    model = Model.from_equations(
        {"x": 0},
        "where(t - floor(t) < share, 2, 0.5)",
        {"share": {"guess": 0.5, "min": 0, "max": 1}},
    )
    found = enkbs.fit(model, record).table.loc["share"]
    variance = np.mean(steps**2)
    assert found["estimate"] == pytest.approx((variance - 0.25) / 3.75, abs=0.003)
    assert found["std_error"] == pytest.approx(variance * (2 / 400) ** 0.5 / 3.75, rel=0.05)


def test_the_shared_noise_that_varies_with_the_weekday(shared):
    case = shared / "cases/numerics/noise_in_t"
    found = enkbs.fit(case / "model.yaml", case / "obs.csv").table.loc["s"]
    assert found["estimate"] == pytest.approx(0.307, abs=0.001)


RAIN = Model.from_equations(
    {"x": "rain - x/10"},
    0.1,
    initial={"x": "first"},
    inputs={"rain": "hold", "first": "hold", "scatter": "hold"},
    measurements={"y": {"value": "x", "error": "scatter"}},
)
WET_END = pd.DataFrame({"time": [0, 1, 2], "rain": [0, 0, 8], "first": 0, "scatter": 0.1, "y": 0.0})


def test_a_forecast_names_the_inputs_that_it_holds():
    held = r"not given: rain stays at 8 from t = 2 on\. .* add rows .* up to t = 92"
    with pytest.warns(EnkbsWarning, match=held):
        enkbs.smooth(RAIN, WET_END, forecast=90)
    with pytest.warns(EnkbsWarning, match=held):
        enkbs.smooth(RAIN, pd.concat([WET_END, pd.DataFrame({"time": [92]})]))


def test_inputs_whose_future_is_given_get_no_warning():
    future = pd.DataFrame({"time": [3, 92], "rain": 0})
    result = enkbs.smooth(RAIN, pd.concat([WET_END, future]))
    assert result["filter_mean"][-1, 0] == pytest.approx(80 * -np.expm1(-0.1) * np.exp(-8.9), 1e-3)
    sparse = WET_END.assign(rain=[0, None, None])
    assert enkbs.smooth(RAIN, sparse)["filter_mean"][-1, 0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "pulse",
    [
        "where(6.37 + r/10 < t < 6.371 + r/10, 1000, 0)",
        "564.19*exp(-((t - 6.37 - r/10)/0.001)^2)",
        "564.19*exp(-((t - 6.37)/0.001)^2 - (r/1000)^2)",
        "564.19*exp(a - ((t - 6.37)/0.001)^2)",
    ],
)
def test_a_pulse_that_reads_an_axis_or_a_variable_arrives_everywhere(pulse):
    grid, initial = {"r": {"size": 4}}, {"x": 0, "a": 0}
    model = Model.from_equations(
        {"x": pulse, "a": 0}, 0, initial=initial, grid=grid, measurements=VAGUE
    )
    result = enkbs.smooth(model, pd.DataFrame({"time": [0, 5, 10], "r": 0, "y": 0.0}))
    np.testing.assert_allclose(result["filter_mean"].sel(variable="x")[-1], 1, 1e-3)
    np.testing.assert_allclose(enkbs.simulate(model, 10, 1)["state"][-1, 0], 1, 1e-3)


def test_noise_that_fades_to_nothing_on_a_fast_variable():
    model = Model.from_equations(
        {"x": "z", "z": "-1e6*z"},
        {"x": 0, "z": "1e6*sin(pi*t)^2"},
        initial={"x": 0, "z": 0},
        measurements=VAGUE,
    )
    # x follows a Brownian motion whose intensity is sin⁴, which has the mean 3/8.
    assert at_the_end(model, [0, 1.0, 2.0])["filter_std"] == pytest.approx(0.75**0.5, rel=0.02)
