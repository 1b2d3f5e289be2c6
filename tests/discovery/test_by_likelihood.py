import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.cli.summaries import of_discovery
from enkbs.discovery.selection import Belief
from enkbs.experiments import recovery, trial_specs
from enkbs.experiments.constructed import lorenz63
from enkbs.experiments.trials import run_trial


def terms(found):
    table = enkbs.table(found.history)
    table.index = table["equation"] + ":" + table["term"]
    return table[table["coefficient"] != 0]


def assert_found(found, true):
    table = terms(found)
    assert set(table.index) == set(true)
    assert (
        abs(table["coefficient"] - pd.Series(true)[table.index]) < 3.5 * table["std_error"]
    ).all()


@given(st.integers(0, 1000))
def test_the_cost_of_dropping_terms_is_the_rise_in_a_regressions_squares(seed):
    random = np.random.default_rng(seed)
    design, y = (
        random.standard_normal((20, 5)) * 10.0 ** random.integers(-6, 6, 5),
        random.standard_normal(20),
    )
    covariance = np.linalg.inv(design.T @ design)
    belief = Belief(covariance @ design.T @ y, np.arange(5), covariance, np.eye(5))
    left = belief.without([3]).without([0, 4])
    scale = np.linalg.norm(design, axis=0)
    _, (whole,), *_ = np.linalg.lstsq(design / scale, y)
    best, (part,), *_ = np.linalg.lstsq((design / scale)[:, 1:3], y)
    assert left.cost == pytest.approx(part - whole, rel=1e-6)
    np.testing.assert_allclose(left.mean[1:3] * scale[1:3], best, atol=1e-8)
    assert np.isnan(left.significance).tolist() == [True, False, False, True, True]


def test_a_fully_observed_system_without_noise(tmp_path):
    time = np.arange(120) * 0.05
    wave = (np.exp(-0.1 * time - 2j * time)).round(5)
    record = pd.DataFrame({"time": time, "x": wave.real, "y": wave.imag})
    found = enkbs.discover(Model.from_equations({"x": "-x", "y": "-y"}, 0.1), record, library=2)
    assert_found(found, {"x:x": -0.1, "x:y": 2, "y:x": -2, "y:y": -0.1})
    assert (found.model.constant_noise < 1e-4).all()
    assert "dx/dt = -(0.1000" in of_discovery(found)
    assert list(enkbs.table(found.history)) == [
        "equation",
        "term",
        "coefficient",
        "causation_entropy",
        "std_error",
    ]
    enkbs.save_model(found.model, tmp_path / "found.yaml")
    assert str(enkbs.load_model(tmp_path / "found.yaml")) == str(found.model)
    assert len(enkbs.plot(found).axes) == 2


WEAK = Model.from_equations({"y": "x - 3*y", "x": "-0.2*x"}, 0.5)
WEAK_SEARCH = {"observe": ["y"], "library": ["x", "y"], "constraints": ["x:y = 0"]}


@pytest.mark.parametrize("thin", [10, 300, pytest.param(1, marks=pytest.mark.slow)])
def test_a_weak_coupling_is_kept_at_any_step(thin):
    found = enkbs.discover(WEAK, enkbs.simulate(WEAK, 1000, 0.001, thin=thin), **WEAK_SEARCH)
    assert_found(found, {"y:x": 1, "y:y": -3, "x:x": -0.2})
    assert 0.05 < terms(found)["std_error"]["y:x"] < 0.3


def test_entropy_warns_of_what_it_cuts_off():
    record = enkbs.simulate(WEAK, 50, 0.001)
    with pytest.warns(EnkbsWarning) as caught:
        enkbs.discover(WEAK, record, observe=["y"], library=["x"], threshold=0.001, iterations=1)
    dropped, first, second = (str(warning.message) for warning in caught)
    assert "y (x - 3*y) has a term outside the library" in dropped
    assert "hidden x drives nothing that is observed" in first
    assert "No term of the equation of y" in second
    assert "select: likelihood" in first


def test_noisy_lorenz63_from_zeros_with_unknown_errors(paper):
    setup = paper.extended.likelihood.lorenz63[0]
    known, record = recovery.noisy_lorenz63(setup, 1e-5, 10, 0)
    guess = Model.from_equations(
        dict.fromkeys("xyz", 0),
        0,
        {f"e{name}": {"guess": 2} for name in "xyz"},
        measurements={name: {"error": f"e{name}"} for name in "xyz"},
    )
    found = enkbs.discover(guess, record, library=2)
    verdict = recovery.judge(found, lorenz63())
    assert verdict["right_terms"]
    assert verdict["relative_error"] < 0.025
    true = [float(one.error.text) for one in known.measurements.values()]
    np.testing.assert_allclose(found.model.values, true, rtol=0.1)
    assert "ex = 0.7" in of_discovery(found) or "ex = 0.8" in of_discovery(found)


def test_inputs_gaps_constraints_and_several_records():
    options = {"inputs": {"u": "hold"}, "measurements": {"x": {"error": 0.05}}}
    true = Model.from_equations(
        {"x": "-x + 2*u - 0.5*u*x + y", "y": "-0.5*y - x"}, [0, 0.3], **options
    )
    records = []
    for seed in range(3):
        steps = pd.DataFrame(
            {"time": np.arange(0, 60, 3), "u": np.random.default_rng(seed).normal(size=20)}
        )
        record = enkbs.read_observations(
            enkbs.simulate(true, 60, 0.1, seed, inputs=steps, substeps=100), true
        )
        record["state"].loc[{"variable": "y"}][100 + seed :: 7] = np.nan
        records.append(record)
    guess = Model.from_equations({"x": 0, "y": 0}, [0, 1], **options)
    found = enkbs.discover(guess, records, library=2, constraints=["x:y + y:x = 0"])
    assert_found(found, {"x:x": -1, "x:u": 2, "x:x*u": -0.5, "x:y": 1, "y:y": -0.5, "y:x": -1})
    assert terms(found)["coefficient"][["x:y", "y:x"]].sum() == 0
    assert found.model.constant_noise.ravel() == pytest.approx([0, 0.3], rel=0.05)


def test_a_guess_under_which_the_filter_diverges_is_shrunk():
    counts = {"y": {"value": "5*exp(x)", "distribution": "poisson"}}
    true = Model.from_equations({"x": "-0.3*x"}, 0.4, measurements=counts)
    guess = Model.from_equations({"x": "x^2"}, 0.4, measurements=counts)
    record = enkbs.simulate(true, 200, 1, substeps=20)
    assert_found(enkbs.discover(guess, record, observe=["y"], library=2), {"x:x": -0.3})


def test_pure_noise_gives_no_terms():
    walk = Model.from_equations({"x": 0, "y": 0}, 1)
    assert (
        str(enkbs.discover(walk, enkbs.simulate(walk, 100, 0.1), library=2))
        == "dx/dt = 0\ndy/dt = 0"
    )


def test_a_library_that_lacks_a_term_is_not_trusted():
    options = {
        "initial": {"x": {"mean": 2.8, "std": 0.1}},
        "measurements": {v: {"error": 0.01} for v in "xv"},
    }
    record = enkbs.simulate(
        Model.from_equations({"x": "v", "v": "-sin(x)"}, 0, **options), 40, 0.2, substeps=2000
    )
    with pytest.warns(EnkbsWarning, match="No equations in the library follow the record"):
        enkbs.discover(Model.from_equations({"x": 0, "v": 0}, 0, **options), record, library=1)


@pytest.mark.slow
def test_the_papers_lorenz84_from_its_first_guess(paper):
    found = run_trial(trial_specs.trial(paper, "waves", 0), 2).isel(run=0)
    assert found["right_terms"]
    assert found["iterations"] <= 30
    assert found["relative_error"] < 0.01


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"select": "likelihood", "scheme": "paper"}, "scheme is for `select: entropy` only"),
        ({"select": "best"}, "select: .*likelihood"),
        ({"threshold": 0.001, "observe": None}, "needs a hidden variable.*likelihood"),
        ({"iterations": 0}, "at least 1"),
    ],
)
def test_a_search_that_cannot_be_made_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        enkbs.discover(WEAK, enkbs.simulate(WEAK, 1, 0.01), **WEAK_SEARCH | options)


def test_terms_that_were_chosen_far_from_the_optimum_are_tested_again():
    """With h^2, members blow up in the long gap, which holds up the first fit of the library."""
    random, rows, kept = np.random.default_rng(5), 600, np.exp(-0.2)
    rain = np.round(random.exponential(6, rows) * (random.random(rows) < 0.3), 1)
    level = [14.0]
    for fallen in rain[:-1]:
        push = 0.4 * np.sqrt((1 - kept**2) / 0.4) * random.normal()
        level.append(kept * level[-1] + (1 - kept) / 0.2 * (0.5 * fallen + 2) + push)
    measured = np.round(level + 0.6 * random.normal(size=rows), 3)
    measured[random.random(rows) < 0.2] = measured[200:230] = np.nan
    spread = {"guess": 1, "min": 0}
    guess = Model.from_equations(
        {"h": "-k*h + c"},
        "s",
        {"k": {"guess": 0.1}, "c": {"guess": 1}, "s": spread, "e": spread},
        {"h": {"mean": 14, "std": 10}},
        measurements={"h": {"error": "e"}},
        inputs={"rain": "hold"},
    )
    record = {"time": np.arange(rows), "h": measured, "rain": rain}
    assert list(terms(enkbs.discover(guess, record, add=["rain", "h^2"])).index) == ["h:rain"]
