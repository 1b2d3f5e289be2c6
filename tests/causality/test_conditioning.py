"""Conditional ACI on any record, and what `causality` says of an ACI that shows no link."""

import kalman
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.cli.summaries import of_influence

# x drives w and z, w drives z, and z acts back on x.
DRIFT = np.array([[-0.5, 0, -0.3], [1, -1, 0], [0.6, 0.8, -0.7]])
NOISE = np.array([1, 0.7, 0.4])


def triangle(drift=DRIFT, **more):
    rows = (" + ".join(f"{a}*{name}" for a, name in zip(row, "xwz", strict=True)) for row in drift)
    return Model.from_equations(
        dict(zip("xwz", rows, strict=True)), more.pop("noise", NOISE), **more
    )


def record_of(model, dt, rows=40):
    return enkbs.simulate(model, dt * rows, dt, 1, substeps=50)


def entropy(found):
    p, q = (
        (found[f"{s}_mean"][:, 3], found[f"{s}_std"][:, 3] ** 2) for s in ("smoother", "filter")
    )
    return ((p[0] - q[0]) ** 2 / q[1] + p[1] / q[1] - 1 - np.log(p[1] / q[1])) / 2


@pytest.mark.filterwarnings("ignore:The ACI also has a part from a shared driver")
@pytest.mark.parametrize("error", [0, 0.3])
@pytest.mark.parametrize("observe", ["wz", "xwz"])
def test_a_coarse_gappy_record_against_a_kalman_smoother_with_a_copy(error, observe):
    model = triangle(measurements={name: {"error": error} for name in "xwz"} if error else None)
    path = record_of(model, 1.0)
    values = path["measurements" if error else "state"].values.copy()
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    table = pd.DataFrame(values, path.indexes["time"], list("xwz"))
    result = enkbs.causal_influence(model, table, observe=list(observe), causes="x", effects="z")

    drift = np.zeros((4, 4))
    drift[:3, :3] = DRIFT
    drift[2, [0, 3]] = 0, DRIFT[2, 0]
    drift[3, 1:] = *DRIFT[0, 1:], DRIFT[0, 0]
    seen = ["xwz".index(name) for name in observe]
    start = np.zeros(4), np.ones(4)
    sensors = np.eye(4)[seen], np.full(len(seen), error), path["time"].values, values[:, seen]
    expected = entropy(kalman.solve(drift, np.diag([*NOISE, NOISE[0]]), *start, *sensors))
    np.testing.assert_allclose(result["aci"][1:], expected[1:], rtol=0.02, atol=2e-3)
    assert result.attrs["conditioned_on"] == "w"
    assert set(result["variable"].values) <= set("xwz")


def test_on_a_fine_record_it_is_the_published_conditional_aci():
    model = triangle()
    roles = {"observe": ["w", "z"], "effects": "z"}
    path = enkbs.simulate(model, 8, 0.004, 1)
    ours = enkbs.causal_influence(model, path, **roles)
    published = enkbs.causal_influence(model, path, scheme="deterministic", members=2000, **roles)
    for key in ("aci", "cir"):
        assert ours[key].mean() == pytest.approx(float(published[key].mean()), rel=0.08)


@pytest.mark.filterwarnings("ignore:The ACI also has a part from a shared driver")
@pytest.mark.parametrize("kind", ["drift", "noise", "matrix", "step"])
def test_python_code_is_conditioned_alike(kind):
    root = np.diag(NOISE) + (kind == "matrix") * np.array([[0, 0, 0], [0.3, 0, 0], [0, 0.2, 0]])
    written = triangle(noise=root)
    varying = [[f"{entry}*(1 + 0*x)" for entry in row] for row in root]
    models = {
        "drift": lambda: [Model.from_function("xwz", lambda s, t: DRIFT @ s, NOISE, jit=False)],
        "noise": lambda: [triangle(noise=lambda s, t: NOISE), triangle(noise=np.diag(varying))],
        "matrix": lambda: [triangle(noise=lambda s, t: root), triangle(noise=varying)],
        "step": lambda: [
            Model.from_step(
                "xwz", lambda s, t: expm(DRIFT / 200) @ s, 0.005, NOISE / 200**0.5, jit=False
            )
        ],
    }
    path, roles = record_of(written, 0.5, 8), {"observe": ["w", "z"], "effects": "z"}
    expected = enkbs.causal_influence(written, path, **roles)["aci"]
    for model in models[kind]():
        found = enkbs.causal_influence(model, path, **roles)["aci"]
        np.testing.assert_allclose(found, expected, rtol=0.05, atol=2e-3)


def test_a_field_is_conditioned_like_its_points():
    equations = {"u": "-u", "w": "u - w", "z": "u + w - z"}
    point = Model.from_equations(equations, 1)
    field = Model.from_equations(equations, 1, grid={"x": {"size": 2}})
    path, roles = record_of(field, 0.5, 20), {"observe": ["w", "z"], "effects": "z"}
    found = enkbs.causal_influence(field, path, **roles)["aci"].sel(cause="u", x=1)
    expected = enkbs.causal_influence(point, path.sel(x=1, drop=True), **roles)["aci"]
    np.testing.assert_allclose(found[1:], expected[1:], rtol=0.03, atol=1e-3)


def test_a_path_through_what_is_conditioned_on_is_no_influence():
    drift = DRIFT * [[1, 1, 1], [1, 1, 1], [0, 1, 1]]
    model = triangle(drift, measurements={"gauge": {"value": "z", "error": 0.2}})
    path = record_of(model, 1.0)
    with pytest.warns(EnkbsWarning, match="no path from x to gauge, given w"):
        result = enkbs.causal_influence(model, path, observe=["w", "gauge"], effects="z")
    assert not result["aci"].any()
    assert not result["cir"].any()
    assert "there is no influence" in of_influence(result)
    with pytest.warns(EnkbsWarning, match="shared driver, z,"):
        assert enkbs.causal_influence(model, path, observe="gauge", causes="x")["aci"].mean() > 0.05


def test_a_shared_driver_is_named_unless_it_is_known():
    model = Model.from_equations({"s": "-s", "x": "s - x", "y": "x + s - y"}, 1)
    path = record_of(model, 0.5)
    with pytest.warns(EnkbsWarning, match="shared driver, s, which reaches both x and y"):
        enkbs.causal_influence(model, path, observe="y", causes="x")
    assert "caution" not in enkbs.causal_influence(model, path, causes="x", effects="y").attrs


@pytest.mark.parametrize(("correlation", "doubted"), [(0, True), (-0.95, False)])
def test_couplings_that_may_all_be_zero(correlation, doubted):
    unknown = {name: {"guess": 0.1} for name in "abc"}
    model = Model.from_equations({"x": "c - x", "y": "a*x + b*x^3 - y"}, 1, unknown)
    covariance = 0.01 * np.array([[1, correlation, 0], [correlation, 1, 0], [0, 0, 1]])
    model = model.with_covariance(dict(zip("abc", covariance, strict=True)))
    path = record_of(model, 0.5)
    if doubted:
        with pytest.warns(EnkbsWarning, match=r"zero: a = 0.10 ± 0.10, b = 0.10 ± 0.10 is no evid"):
            enkbs.causal_influence(model, path, observe="y")
    else:
        assert "caution" not in enkbs.causal_influence(model, path, observe="y").attrs


def test_one_variable_cannot_be_both_an_effect_and_given():
    twice = {name: {"value": "z", "error": 1} for name in ("one", "other")}
    model = triangle(measurements=twice)
    with pytest.raises(InputError, match="z is measured both by an effect and"):
        enkbs.causal_influence(model, record_of(model, 1), observe=list(twice), effects="one")


def test_the_plot_has_a_scale_for_each_series():
    model = triangle()
    result = enkbs.causal_influence(model, record_of(model, 1), causes="x", effects="z")
    panels = enkbs.plot(result).axes
    assert [axes.get_ylabel() for axes in panels[:3]] == ["z, effect", "w, given", "x, cause"]
    assert panels[0].get_title("left") == "x → z, given w"


def test_the_shared_cases(shared):
    def run(name, **roles):
        case = shared / "cases/causes" / name
        return enkbs.causal_influence(case / "model.yaml", case / "obs.csv", **roles)

    coarse = run("coarse_conditioning", observe=["w", "z"], effects="z")
    assert coarse["aci"].mean() == pytest.approx(0.132, abs=5e-4)
    for name, roles in (("reversed_by_error", {}), ("own_measurement", {"causes": "x"})):
        with pytest.warns(EnkbsWarning, match="no path from x to y"):
            assert not run(name, **roles)["aci"].any()
    with pytest.warns(EnkbsWarning, match="c = 0.070 ± 0.093 is no evidence"):
        run("fitted_null_link", observe="y")
