"""The reference cases of experiments, whose answers were found without this library."""

import pytest

import enkbs

# By parameter, the estimate and its standard error.
ANSWERS = {
    "harvest": {"r": (0.403, 0.014), "K": (101.0, 1.9), "n0": (9.28, 0.73)},
    "start_per_run": {"k": (0.2968, 0.0047)},
    "input_delay": {"tau": (3.085, 0.033), "d": (4.277, 0.017)},
    "state_delay": {"tau": (17.02, 0.11), "b": (0.200, 0.005), "g": (0.1005, 0.003)},
    "correlated_errors": {"a": (0.162, 0.071), "q": (0.329, 0.073)},
    "weekend": {"w": (0.479, 0.032)},
}


@pytest.mark.parametrize("case", ANSWERS)
def test_a_fit_gives_the_reference_answer(case, shared):
    folder = shared / "cases/experiments" / case
    runs = "batch" if case == "start_per_run" else None
    table = enkbs.fit(folder / "model.yaml", folder / "obs.csv", run_column=runs).table
    for name, (estimate, error) in ANSWERS[case].items():
        assert table.loc[name, "estimate"] == pytest.approx(estimate, abs=0.2 * error)
        assert table.loc[name, "std_error"] == pytest.approx(error, rel=0.1)
