"""Maps in discrete time. The cross-check compares them with a Kalman smoother."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import enkbs
from enkbs import InputError, Model


def test_a_delay_counts_steps():
    model = Model.from_map({"x": "x + delay(x, 1, 0)"}, 0.5, 0, initial={"x": 1})
    path = enkbs.simulate(model, 3, 0.5)
    assert path["state"].values.ravel().tolist() == [1, 1, 2, 3, 5, 8, 13]


def test_an_autoregression_is_fitted_as_by_least_squares(tmp_path):
    true = Model.from_map({"x": "a*x + b*delay(x, 1, 0)"}, 1, "q", {"a": 0.5, "b": -0.3, "q": 1})
    record = enkbs.table(enkbs.simulate(true, 300, 1, 1))
    guess = true.with_parameters(a={"guess": 0}, b={"guess": 0}, q={"guess": 2, "min": 0})
    fitted = enkbs.fit(guess, record)
    x = np.r_[0, record["x"]]
    design = np.column_stack([x[1:-1], x[:-2]])
    expected, squares, *_ = np.linalg.lstsq(design, x[2:])
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 300)
    assert_allclose(fitted.table["estimate"][:2], expected, atol=2e-3)
    assert_allclose(fitted.table["std_error"][:2], errors, rtol=0.02)
    enkbs.save_model(fitted.model, tmp_path / "fitted.yaml")
    again = enkbs.load_model(tmp_path / "fitted.yaml")
    assert str(again) == str(fitted.model) == "next x = a*x + b*delay(x, 1, 0)"


def test_discovery_finds_the_henon_map():
    true = Model.from_map(
        {"x": "1 - 1.2*x^2 + y", "y": "0.3*x"}, 1, 0.005, initial={"x": 0, "y": 0}
    )
    record = enkbs.table(enkbs.simulate(true, 300, 1, 1))
    found = enkbs.discover(Model.from_map({"x": 0, "y": 0}, 1, 0.1), record, library=2)
    table = enkbs.table(found).query("coefficient != 0").set_index(["equation", "term"])
    expected = {("x", "1"): 1, ("x", "y"): 1, ("x", "x^2"): -1.2, ("y", "x"): 0.3}
    assert table["coefficient"].to_dict() == pytest.approx(expected, abs=0.005)


def test_a_map_resumes_and_forecasts():
    model = Model.from_map(
        {"x": "a*x + b*delay(x, 1)"},
        1,
        0.5,
        {"a": 0.5, "b": -0.3},
        measurements={"x": {"error": 0.2}},
    )
    record = enkbs.simulate(model, 30, 1, 1)
    record = enkbs.table(record)[["time", "x"]]
    whole = enkbs.smooth(model, record, forecast=1)["smoother_mean"].values.ravel()
    later = enkbs.smooth(model, record[20:], resume=enkbs.smooth(model, record[:20]), forecast=1)
    assert_allclose(later["smoother_mean"].values.ravel(), whole[20:], atol=1e-9)
    assert whole[-1] == pytest.approx(0.5 * whole[-2] - 0.3 * whole[-3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("step: 1\nnext: {x: 'delay(x, 1.5)'}", "counts whole steps"),
        ("step: 1\nnext: {x: 'delay(x, n)'}\nparameters: {n: {guess: 2}}", "cannot be unknown"),
        ("step: 0\nnext: {x: x}", "step"),
        ("next: {x: x}", "step"),
        ("step: 1\nequations: {x: x}", "next"),
        ("step: 1\nnext: {x: x}\nequations: {x: x}", "next"),
    ],
)
def test_a_bad_map_is_refused(text, message, tmp_path):
    (tmp_path / "model.yaml").write_text(f"{text}\nnoise: 1")
    with pytest.raises(InputError, match=message):
        enkbs.load_model(tmp_path / "model.yaml")


def test_a_time_between_two_steps_is_refused():
    with pytest.raises(InputError, match="step"):
        enkbs.smooth(Model.from_map({"x": "x/2"}, 1, 1), {"time": [0, 1, 2.5], "x": [1, np.nan, 3]})
