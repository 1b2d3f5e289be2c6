"""A result says what the default scheme chose for itself."""

import json

import pandas as pd
import pytest

import enkbs
from enkbs import Model

pytestmark = pytest.mark.filterwarnings("ignore::enkbs.EnkbsWarning")  # the record is made up

RECORD = pd.DataFrame({"time": [0.0, 1.0, 2.0], "u": [0.3, -0.1, 0.2]})
SEEN = {"measurements": {"u": {"error": 0.5}}}
USUAL = {
    "members": 100,
    "radius": None,
    "integrator": "Runge-Kutta 4",
    "sampling": "second-order exact",
    "smoother": "global",
    "inflation": "none",
}


def plan_of(model, record=RECORD, **options):
    return json.loads(enkbs.smooth(model, record, check=False, **options).attrs["plan"])


@pytest.mark.parametrize(
    ("drift", "noise", "std", "differences"),
    [
        ("-u", 1, 1, {}),
        ("-u^3", 1, 1, {"inflation": "relaxation"}),
        ("-1e6*u", 1e3, 1, {"integrator": "RODAS4"}),
        ("-u", 0, 0, {"members": 2}),
    ],
)
def test_the_plan_of_one_variable(drift, noise, std, differences):
    model = Model.from_equations({"u": drift}, noise, initial={"u": {"std": std}}, **SEEN)
    assert plan_of(model) == USUAL | differences


def test_a_step_function_shows_that_it_is_nonlinear_as_it_runs():
    model = Model.from_step(["u"], lambda u, t: u / (1 + u * u), 1.0, 0.3, jit=False, **SEEN)
    assert plan_of(model) == USUAL | {"integrator": "step function", "inflation": "relaxation"}


def test_the_plan_of_a_stiff_localized_field():
    model = Model.from_equations({"u": "40*laplacian(u)"}, 0.3, grid={"x": {"size": 50}}, **SEEN)
    assert plan_of(model, RECORD.assign(x=3.0), members=20, radius=4) == {
        "members": 20,
        "radius": 4,
        "integrator": "Runge-Kutta-Chebyshev",
        "sampling": "centred",
        "smoother": "local",
        "inflation": "sampling error and adaptive",
    }


def test_the_plan_is_kept_in_a_file(tmp_path):
    result = enkbs.smooth(Model.from_equations({"u": "-u"}, 1, **SEEN), RECORD)
    enkbs.write_artifact(result, tmp_path / "result.nc")
    assert json.loads(enkbs.read_artifact(tmp_path / "result.nc").attrs["plan"]) == USUAL
