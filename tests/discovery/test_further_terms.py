"""Discovery that keeps a model's dynamics, and discovery without a model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import enkbs
from enkbs import EnkbsWarning, InputError, Model

MEASURED = {"x": {"error": 0.02}, "v": {"error": 0.02}}
CODE = """
import numpy as np
import enkbs

def drift(state, t):
    return state[1], -2 * np.sin(state[0])

def step(state, t):
    v = state[1] - 0.02 * np.sin(state[0])
    x = state[0] + 0.02 * v
    return np.stack((x, v - 0.02 * np.sin(x)))

given = {"measurements": {"x": {"error": 0.02}, "v": {"error": 0.02}}}
by_drift = enkbs.Model.from_function(["x", "v"], drift, {"x": 0, "v": 0.8}, **given)
by_step = enkbs.Model.from_step(["x", "v"], step, 0.02, {"x": 0, "v": 0.113}, **given)
"""


def pendulum(friction=""):
    equations = {"x": "v", "v": f"-2*sin(x){friction}"}
    return Model.from_equations(equations, {"x": 0, "v": 0.8}, measurements=MEASURED)


@pytest.fixture(scope="module")
def record():
    path = enkbs.simulate(pendulum(" - 0.8*v"), 80, 0.1, substeps=200, seed=1)
    return enkbs.table(path)[["time", "x", "v"]]


def terms_of(found):
    rows = enkbs.table(found).set_index(["equation", "term"])
    return rows[rows["coefficient"] != 0]


def test_the_equations_are_kept_and_gain_the_missing_term(record, tmp_path):
    found = enkbs.discover(pendulum(), record, add={"v": ["v", "v^2", "x"]})
    ((term, row),) = terms_of(found).iterrows()
    assert term == ("v", "v") and abs(row["coefficient"] + 0.8) < 3 * row["std_error"] < 0.5
    assert "dv/dt = -2*sin(x) - (0." in str(found)
    enkbs.save_model(found.model, tmp_path / "found.yaml")
    height = enkbs.smooth(tmp_path / "found.yaml", record)["log_likelihood"]
    assert height.item() == pytest.approx(found.history["log_likelihood"][-1].item(), abs=1)


@pytest.mark.parametrize("name", ["by_drift", "by_step"])
def test_python_code_gains_terms_and_is_saved_as_code(record, run, name, tmp_path):
    (tmp_path / "swing.py").write_text(CODE)
    record.to_csv("obs.csv", index=False)
    printed = run(f"discover swing.py:{name} obs.csv --add v,v^2 -o found.yaml")
    assert "Wrote found.py" in printed
    found = enkbs.load_model("found.py:model")
    assert found.added["x"].text == "0"
    assert float(found.added["v"].text.removesuffix("*v")) == pytest.approx(-0.8, abs=0.3)
    printed = run(f"verify found.py:model obs.csv --lead 2 --against swing.py:{name} -o s.csv")
    assert f"beats swing.py:{name}" in printed
    assert "Choose another name" in run(
        f"discover swing.py:{name} obs.csv --add v -o swing.yaml", fails=True
    )


def decay(state, t, push):
    return push - state


def decay_step(state, t, push):
    return state + 0.001 * (push - state)


@pytest.mark.filterwarnings("ignore:The record contradicts")
@pytest.mark.parametrize("grid", [None, {"i": {"size": 3}}])
@pytest.mark.parametrize("stepped", [False, True])
def test_added_terms_work_beside_inputs_and_totals(grid, stepped):
    given = {"initial": {"x": 0}, "inputs": {"push": "hold"}, "grid": grid}
    given["measurements"] = {"y": {"value": "x", "total": True, "error": 1}}
    own = (
        Model.from_step(["x"], decay_step, 0.001, **given)
        if stepped
        else Model.from_function(["x"], decay, 0, **given)
    )
    model = pickle.loads(pickle.dumps(own.with_terms({"x": "push"}).with_terms({"x": "-x"})))
    table = pd.DataFrame({"time": [0, 1], "push": 3, "y": [np.nan, 1], "i": 0})
    expected = 3 * (1 - np.exp(-2))
    np.testing.assert_allclose(enkbs.smooth(model, table)["filter_mean"][-1], expected, rtol=2e-3)
    path = enkbs.simulate(model, 1, 1, inputs=table, **({} if stepped else {"substeps": 1000}))
    np.testing.assert_allclose(path["state"][-1], expected, rtol=2e-3)


def test_an_inequality_holds_and_binds_only_if_it_must(record):
    terms = {"v": ["v", "v^3"]}
    free, loose, bound = (
        enkbs.discover(pendulum(), record, add=terms, constraints=one)
        for one in ([], ["v:v <= 0"], ["v:v >= -0.3", "v:v^3 = 0"])
    )
    pd.testing.assert_frame_equal(terms_of(free), terms_of(loose))
    assert terms_of(bound)["coefficient"].tolist() == [-0.3]
    assert bound.history.attrs["binding"] == "v:v >= -0.3"


def test_a_library_may_differ_by_equation_and_warns_of_what_it_drops(record):
    with pytest.warns(EnkbsWarning, match=r"v \(-2\*sin\(x\)\) has a term outside"):
        found = enkbs.discover(pendulum(), record, library={"x": ["v"], "v": ["x", "v"]})
    assert set(terms_of(found).index) == {("x", "v"), ("v", "x"), ("v", "v")}
    with pytest.raises(InputError, match="not both"):
        enkbs.discover(pendulum(), record, library=1, add=1)


def test_a_noisy_record_needs_no_model_and_one_without_errors_warns(run):
    time, random = np.linspace(0, 10, 250), np.random.default_rng(3)
    for name, start in {"a.csv": [7, 1], "b.csv": [20, 12]}.items():
        path = solve_ivp(
            lambda t, s: [-0.4 * s[0] * s[1], (0.4 * s[0] - 0.3) * s[1]],
            (0, 10),
            start,
            t_eval=time,
            rtol=1e-9,
        ).y
        x, y = path + 0.1 * random.normal(size=path.shape)
        pd.DataFrame({"time": time, "x": x, "y": y}).to_csv(name, index=False)
    assert "Converged" in run("discover a.csv b.csv --library 2 -o found.csv")
    rows = pd.read_csv("found.csv").query("coefficient != 0")
    assert rows["term"].tolist() == ["x*y", "y", "x*y"]
    assert (abs(rows["coefficient"] - [-0.4, -0.3, 0.4]) < 3.5 * rows["std_error"]).all()
    with pytest.warns(EnkbsWarning, match="look like measurement error"):
        enkbs.discover(Model.from_equations({"x": 0, "y": 0}, 1), ["a.csv", "b.csv"], library=2)
