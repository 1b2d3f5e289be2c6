"""Work that is spared or shared out must leave the answer as it was."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import enkbs
from enkbs import DivergenceError, Model
from enkbs.api.problems import problems_of
from enkbs.assimilation.likelihood import Wanted
from enkbs.assimilation.plan import integrator, stages
from enkbs.assimilation.results import checkpoints
from enkbs.assimilation.robust.likelihood import FilterLikelihood
from enkbs.discovery.selection import Belief
from enkbs.fitting.information import information_at
from enkbs.models import rates


def test_a_long_record_keeps_its_members_for_a_regime_that_comes_later():
    """The start of this record is calm, and 12 members would do there. Chaos sets in later."""
    equations = {"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z", "r": "0.02"}
    model = Model.from_equations(
        equations,
        {"x": 0.3, "y": 0.3, "z": 0.3, "r": 0},
        initial={"x": {"mean": 3}, "y": {"mean": 3}, "z": {"mean": 4}, "r": {"mean": 5}},
        measurements={"x": {"error": 2}},
    )
    path = enkbs.simulate(model, 2000, 0.2, 7, substeps=1000)
    default, full = (
        enkbs.smooth(model, path, observe=["x"], members=members, check=False)
        for members in (None, 100)
    )
    assert json.loads(default.attrs["settings"])["members"] == 100
    xr.testing.assert_equal(default["smoother_rmse"], full["smoother_rmse"])


def field(equation, shape, ends="periodic"):
    return Model.from_equations(
        {"u": equation},
        {"u": {"std": 0.4, "length": 2}},
        initial={"u": {"mean": 0, "std": 0.8, "length": 2}},
        measurements={"u": {"error": 0.2}},
        grid={name: {"size": size, "ends": ends} for name, size in zip("xyz", shape, strict=False)},
    )


def measured(model, times):
    path = enkbs.simulate(model, times / 2, 0.5, 3, substeps=1000)
    seen = np.random.default_rng(0).random(path["measurements"].shape) < 0.1
    return model, path.assign(measurements=path["measurements"].where(seen))


def test_threads_and_replays_change_no_bit_of_a_large_field(monkeypatch):
    model, record = measured(field("0.5*laplacian(u) + u - u^3", (50, 55)), 4)
    options = {"members": 82, "radius": 4}
    one, three = (enkbs.smooth(model, record, threads=n, **options) for n in (1, 3))
    xr.testing.assert_equal(one, three)
    monkeypatch.setattr(checkpoints, "MOST_BYTES", 0)
    xr.testing.assert_equal(one, enkbs.smooth(model, record, threads=2, **options))


def test_members_in_groups_have_the_right_spread():
    """Far from the one sensor, dx = −x dt + 0.4 dW has a variance in closed form."""
    model = field("-u", (3000,))
    record = pd.DataFrame({"time": [0.0, 1.0, 2.0], "x": 0.0, "u": [0.5, -0.2, 0.3]})
    result = enkbs.smooth(model, record, members=80, radius=4, filter_only=True)
    assert model.size * 80 >= stages._MIN_GROUPED_VALUES
    variance = float((result["filter_std"][-1, 0, 100:-100] ** 2).mean())
    assert variance == pytest.approx(0.08 + (0.64 - 0.08) * np.exp(-4), rel=0.02)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_group_that_blows_up_is_reported(threads):
    wild = Model.from_equations(
        {"u": "u^3"},
        0,
        initial={"u": {"std": 2}},
        measurements={"u": {"error": 1}},
        grid={"x": {"size": 3000}},
    )
    record = pd.DataFrame({"time": [0.0, 1.0], "x": 0.0, "u": 0.0})
    with pytest.raises(DivergenceError, match="u"):
        enkbs.smooth(wild, record, members=80, radius=4, threads=threads)


def test_chebyshev_steps_give_what_runge_kutta_gives(monkeypatch):
    model, record = measured(
        field("-u*diff(u, x) - 0.2*diff(u, x, 2) - 6*diff(u, x, 4) + sin(t)", (64,)), 10
    )
    kinds = []
    with_stiff_integrator = integrator.with_stiff_integrator
    monkeypatch.setattr(
        integrator, "with_stiff_integrator", lambda *a: kinds.append(1) or with_stiff_integrator(*a)
    )
    stable = enkbs.smooth(model, record, members=40, radius=6, substeps=4)
    assert kinds
    monkeypatch.setattr(integrator, "_STIFF", np.inf)
    plain = enkbs.smooth(model, record, members=40, radius=6, substeps=4)
    for key in ("smoother_mean", "smoother_std"):
        assert (abs(stable[key] - plain[key]) < 0.02 * plain["smoother_std"]).all()


def test_the_outline_of_a_spectrum_is_near_its_rim():
    model = field("-diff(u, x, 4) + 6*diff(u, x, 3)", (128,))
    every = rates.eigenvalues(model, np.zeros(1), np.zeros((1, 128)), every=True)
    found = rates.outline(model, 0.0, np.zeros(128))
    for side in (np.abs, np.imag):
        assert 0.9 < side(found).max() / side(every).max() < 1.001
    assert not rates.outline(field("sin(t)", (8,)), 0.0, np.zeros(8)).any()


@pytest.mark.parametrize("stiff_from", [30, np.inf], ids=["chebyshev", "runge_kutta"])
def test_a_localized_likelihood_has_the_slopes_of_far_shorter_steps(monkeypatch, stiff_from):
    """At the edge of stability they were too steep, and so error bars were too narrow."""
    model = Model.from_equations(
        {"u": "-u*diff(u, x) - diff(u, x, 2) + 6*diff(u, x, 3) - c*diff(u, x, 4)"},
        {"u": 0},
        {"c": {"guess": 1}},
        {"u": {"mean": 0, "std": 1, "length": 1.5}},
        measurements={"u": {"error": 0.2}},
        grid={"x": {"step": 0.5, "size": 64, "ends": "periodic"}},
    )
    path = enkbs.simulate(model, 15, 0.5, 1, substeps=20_000)
    record = path.assign(measurements=path["measurements"].where(np.arange(64) % 4 == 0))
    problems = problems_of(model, record, {}, observe=None, run_column=None)
    likelihood = FilterLikelihood(problems, Wanted(members=24, radius=6), np.uint64(0))

    def slopes():
        run = likelihood.run({"c": 1.0}, np.zeros(1))
        moved = likelihood.run({"c": 1.000001}, np.zeros(1), run, follow=True)
        return information_at(run).change(moved)

    monkeypatch.setattr(integrator, "_STIFF", stiff_from)
    usual = slopes()
    monkeypatch.setattr(integrator, "_STIFF", np.inf)
    monkeypatch.setattr(integrator, "_MARGIN", 0.2)
    fine = slopes()
    assert np.linalg.norm(usual - fine) < 0.01 * np.linalg.norm(fine)


def test_fast_waves_keep_runge_kutta(monkeypatch):
    model = field("-100*diff(u, x)", (64,))
    record = pd.DataFrame({"time": [0.0, 1.0], "x": 0.0, "u": [0.5, -0.5]})
    monkeypatch.setattr(
        integrator, "with_stiff_integrator", lambda *_: pytest.fail("Waves do not die away.")
    )
    with pytest.warns(enkbs.EnkbsWarning, match="the flow carries"):
        result = enkbs.smooth(model, record, members=20, radius=6)
    assert np.isfinite(result["smoother_mean"]).all()


def test_what_all_members_share_is_computed_rightly():
    equations = {"x": "sin(w*t)*x + w^1 + 2^1", "y": "where(t > w, exp(w), y) + t", "z": "w"}
    model = Model.from_equations(equations, 0, {"w": 0.7})
    x, y, _ = states = np.random.default_rng(0).standard_normal((3, 9))
    for t in (0.5, 2.0):
        expected = np.sin(0.7 * t) * x + 2.7, np.where(t > 0.7, np.exp(0.7), y) + t, 0.7 + 0 * x
        assert np.allclose(model.drift.at(t, states, model.values), expected, rtol=1e-14)


def test_sparing_each_term_by_halves():
    root = np.random.default_rng(0).standard_normal((9, 12))
    belief = Belief(root[:, 0], np.arange(9), root @ root.T, np.eye(9))
    dropped = [7, 1, 4, 2, 8]
    found = dict(belief.without_all_but_each(dropped))
    assert list(found) == dropped
    for term, left in found.items():
        expected = belief.without([other for other in dropped if other != term])
        assert all(np.allclose(a, b) for a, b in zip(left, expected, strict=True))
