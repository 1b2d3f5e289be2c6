"""A simulation sees every jump and pulse, however long its Euler steps are."""

import numpy as np
import pandas as pd
import pytest

import enkbs
from enkbs import EnkbsWarning, Model

FORMS = {
    "train": ("where(t - 12*floor(t/12) < 0.1, 1000, 0)", 400),
    "on the rows": ("where(2 < t < 6, 5, 0)", 20),
    "within a step": ("1e6*(abs(t - 7.3) < 1e-6)", 2),
    "bump": ("exp(-((t - 7.02)/0.05)^2)", 0.05 * np.pi**0.5),
    "narrow bump": ("exp(-((t - 2.37)/1e-4)^2)", 1e-4 * np.pi**0.5),
    "narrow bumps": ("exp(-((t - floor(t) - 0.37)/0.007)^2)", 48 * 0.007 * np.pi**0.5),
    "transient": ("exp(-t/0.01)", 0.01),
    "aliased": ("sin(pi*t)^2", 24),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_whole_dose_arrives(form):
    pulse, dose = FORMS[form]
    path = enkbs.simulate(Model.from_equations({"x": pulse}, 0, initial={"x": 0}), 48, 1, thin=4)
    assert path["state"][-1, 0] == pytest.approx(dose, rel=0.01)


def test_a_python_function_has_its_pulse_found():
    def drift(state, t):
        return 0 * state + (1000 if 2.3 < t < 2.4 else 0)

    path = enkbs.simulate(Model.from_function(["x"], drift, 0, initial={"x": 0}, jit=False), 4, 1)
    np.testing.assert_allclose(path["state"][:, 0], [0, 0, 0, 100, 100])


@pytest.mark.parametrize(("kind", "dose"), [("hold", 300), ("linear", 250)])
def test_an_input_between_two_rows_is_not_skipped(kind, dose):
    model = Model.from_equations({"x": "u"}, 0, initial={"x": 0}, inputs={"u": kind})
    inputs = pd.DataFrame({"time": [0, 2.1, 2.3, 2.6, 4], "u": [0, 0, 1000, 0, 0]})
    path = enkbs.simulate(model, 4, 1, inputs=inputs)
    np.testing.assert_allclose(path["state"][:, 0], [0, 0, 0, dose, dose])
    assert not path["inputs"].any()


def test_a_burst_of_noise_is_not_skipped():
    model = Model.from_equations({"x": 0}, "10*(0.3 < t - floor(t) < 0.31)")
    steps = np.diff(enkbs.simulate(model, 4000, 1)["state"][:, 0])
    assert steps.var() == pytest.approx(1, abs=4 * (2 / 4000) ** 0.5)


def test_given_increments_are_shared_among_the_pieces_of_a_step():
    model = Model.from_equations({"x": FORMS["within a step"][0]}, 1, initial={"x": 0})
    path = enkbs.simulate(model, 10, 1, increments=np.ones((10, 1)))
    np.testing.assert_allclose(path["state"][:, 0], np.arange(11) + 2 * (np.arange(11) > 7))


@pytest.mark.parametrize("forcing", ["where(t > 5, 1, 0)", "(t < 4.567) + sin(t)", "u", "w"])
def test_steps_that_resolve_the_forcing_stay_plain_euler_steps(forcing):
    model = Model.from_equations(
        {"x": f"{forcing} - x/10"}, 0, initial={"x": 0}, inputs={"u": "hold", "w": "linear"}
    )
    values = np.random.default_rng(0).random(101)
    inputs = pd.DataFrame({"time": 0.1 * np.arange(101), "u": values, "w": values})
    x = 0.0
    for t, value in zip(inputs["time"][:-1], values, strict=False):
        x += 0.1 * (
            eval(forcing, {"where": np.where, "sin": np.sin, "t": t, "u": value, "w": value})
            - x / 10
        )
    assert enkbs.simulate(model, 10, 0.1, inputs=inputs)["state"][-1, 0] == pytest.approx(x, 1e-12)


def test_a_pulse_that_is_too_strong_for_one_step_gets_a_warning_whose_remedy_works():
    model = Model.from_equations({"x": "-20*x*(2.3 < t < 2.4)"}, 0, initial={"x": 1})
    with pytest.warns(EnkbsWarning, match=r"too coarse for the pulse at t = 2\.35.*substeps=200\d"):
        enkbs.simulate(model, 4, 1)
    assert enkbs.simulate(model, 4, 1, substeps=2000)["state"][-1, 0] == pytest.approx(
        np.exp(-2), 0.03
    )


def test_a_step_function_says_that_it_cannot_see_a_short_input():
    model = Model.from_step(["x"], lambda x, t, u: x + u, 1, inputs={"u": "hold"}, jit=False)
    with pytest.warns(EnkbsWarning, match=r"u changes more than once .* first at t = 2\.3"):
        enkbs.simulate(model, 4, 1, inputs=pd.DataFrame({"time": [0, 2.3, 2.4], "u": [0, 9, 0]}))


def test_the_shared_doses(shared):
    case = shared / "cases/numerics/short_pulse"
    written = enkbs.simulate(case / "model.yaml", 48, 1)
    listed = enkbs.simulate(case / "table.yaml", 48, 1, inputs=case / "obs.csv")
    # Euler's steps of 1 miss about 0.1% of the decay.
    np.testing.assert_allclose(
        [written["state"][6, 0], listed["state"][6, 0]], [88.78, 92.96], 1e-3
    )
