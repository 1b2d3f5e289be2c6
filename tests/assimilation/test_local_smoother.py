"""The localized smoother's patches, on any positions, against the plain statement of its step."""

import warnings

import numpy as np
import pandas as pd
import pytest

import enkbs
from enkbs.assimilation import reference
from enkbs.assimilation.algebra.localization import gaspari_cohn
from enkbs.assimilation.algebra.places import Places
from enkbs.assimilation.cycle import Estimates
from enkbs.assimilation.smoother.cover import cover
from enkbs.assimilation.smoother.local import LocalRegression
from enkbs.assimilation.smoother.local_smoother import LocalSegment, LocalSmoother
from enkbs.kernels.rows import pad


def places(positions, periods, radius):
    axes = np.ones(len(periods))
    scale = np.zeros(len(positions), int)
    return Places(1.0 * positions, axes * periods, axes, scale, radius * axes[None], np.eye(1))


def lattice(*shape):
    return np.indices(shape).reshape(len(shape), -1).T


SCATTERED = np.random.default_rng(0).uniform(-5, 9, (150, 2))
LAYOUTS = {
    "odd ring": places(lattice(21), [21], 6),
    "plane": places(lattice(9, 14), [0, 0], 4),
    "torus": places(lattice(5, 7, 6), [5, 7, 6], 4),
    "scattered": places(SCATTERED, [14, 0], 3),
    "far apart": places(1e7 * SCATTERED, [0, 0], 0.1),
    "one place": places(np.zeros((5, 1)), [0], 2),
    "wider than the ring": places(lattice(12), [12], 500),
    "two scales and a scalar": places(np.tile(lattice(30), (3, 1)), [30], 1)._replace(
        scale=np.repeat([2, 1, 0], 30),
        radii=np.array([[np.inf], [12], [3]]),
        peaks=np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]]),
    ),
}


def dense(lists, rows):
    matrix = np.zeros((len(lists.starts) - 1, rows))
    patch = np.repeat(range(len(matrix)), np.diff(lists.starts))
    np.add.at(matrix, (patch, lists.rows), lists.weights)
    return matrix


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_shares_sum_to_one_and_threads_never_share_a_row(name):
    found = cover(LAYOUTS[name], 10)
    shares = dense(found.targets, len(LAYOUTS[name].scale))
    np.testing.assert_allclose(shares.sum(axis=0), 1, atol=1e-8)
    visited = [n for edges in found.rounds for n in range(edges[0], edges[-1])]
    assert visited == list(range(len(shares)))
    for edges in found.rounds:
        by_slice = np.add.reduceat(shares[: edges[-1]], edges[:-1]) > 0
        assert by_slice.sum(axis=0).max() == 1


def test_a_patch_is_tapered_round_its_node_at_half_the_radius():
    found = cover(LAYOUTS["odd ring"], 10)
    nodes = dense(found.targets, 21).argmax(axis=1)
    assert sorted(nodes) == list(range(0, 21, 3))
    apart = abs((np.arange(21) - nodes[:, None] + 10) % 21 - 10)
    np.testing.assert_allclose(dense(found.predictors, 21), gaspari_cohn(apart / 3), atol=1e-3)


def test_a_large_patch_reads_an_even_sample_of_a_narrow_channel():
    found = cover(places(lattice(400, 4), [400, 0], 80), 10)
    assert np.diff(found.predictors.starts).max() < 90
    by_column = np.bincount(found.predictors.rows % 4)
    assert by_column.min() > 0.8 * by_column.max()


@pytest.mark.parametrize("count", [6, 37])
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_step_follows_its_formula_in_any_number_of_threads(name, count):
    rows = len(LAYOUTS[name].scale)
    first, updated, following, last = np.random.default_rng(0).normal(size=(4, rows, count))
    updated += following
    silent = following.copy()
    silent[3] = 1.0
    for members in (following, silent):
        found = []
        for threads in (1, 3):
            smoother = LocalSmoother(LAYOUTS[name], count, threads)
            regression = LocalRegression(None, pad(updated[None]))
            end = Estimates(None, None, None, None, pad(last[None]))
            later = LocalSegment(smoother, False, regression, end, None)
            tape = end._replace(members=pad(np.array([first, members])))
            found.append(LocalSegment(smoother, True, regression, tape, later).representatives()[0])
        assert np.array_equal(*found)

        # A row without spread is no predictor, and is not regressed on its own later value.
        varies = members.std(axis=1) > 0
        unrelated = reference.whiten(following[3:4], updated[3:4])
        tapers, shares = (dense(one, rows) for one in smoother.cover[:2])
        patches = [one for one in zip(tapers * varies, shares, strict=True) if one[0].any()]
        system = reference.System(None, None, None, None, np.eye(rows), 0, patches)
        plain = np.where(varies[:, None], members, unrelated)
        expected = reference.smoother_step(system, last, updated, plain, 1.0)
        np.testing.assert_allclose(found[0], expected, atol=1e-8)


def drifting_dye():
    """Return a model of two fields, of which one moves, with a record and the truth."""

    def step(state, t):
        return 0.995 * np.array([state[0], np.roll(state[1], 1, axis=0)])

    fields, seen = ["rock", "dye"], {"error": 0.3}
    model = enkbs.Model.from_step(
        fields,
        step,
        1 / 12,
        {name: {"std": 0.1, "length": 2} for name in fields},
        initial={name: {"length": 2} for name in fields},
        jit=False,
        measurements={"rock": seen, "dye": seen},
        grid={"x": {"size": 300, "ends": "periodic"}},
    )
    path = enkbs.simulate(model, 30, 1)
    table = enkbs.table(path)[["time", "x", *fields]].sample(frac=0.08, random_state=0)
    return model, table.sort_values("time"), path["state"].values


@pytest.mark.parametrize("lag", [None, 4])
def test_a_flow_that_outruns_the_radius_draws_a_warning_whose_remedy_works(lag):
    model, record, truth = drifting_dye()
    options = {"members": 40, "radius": 8}

    def gain(result):
        """Return what the smoother gains for the dye, over what it gains for the still rock."""
        means = (
            result[f"{stage}_mean"].sel(time=range(31), method="nearest")
            for stage in ("smoother", "filter")
        )
        after, before = (np.std(mean.values - truth, axis=(0, 2)) for mean in means)
        rock, dye = before - after
        return dye / rock

    with pytest.warns(enkbs.EnkbsWarning, match=r"known of dye further.*at most 0\.13 apart"):
        assert gain(enkbs.smooth(model, record, lag=lag, **options)) < 0.25
    assert gain(enkbs.smooth(model, record, every=1 / 12, lag=lag and 12 * lag, **options)) > 0.5
    enkbs.smooth(model, record, filter_only=True, **options)


def test_the_flow_is_examined_where_no_tape_is_kept(monkeypatch):
    model = enkbs.Model.from_equations(
        {"u": "-8*diff(u, x) - u/10"},
        {"u": {"std": 0.4, "length": 2}},
        initial={"u": {"length": 2}},
        measurements={"u": {"error": 0.3}},
        grid={"x": {"size": 200, "ends": "periodic"}},
    )
    monkeypatch.setattr("enkbs.assimilation.robust.estimator.points_that_fit", lambda arrays: 0)
    with pytest.warns(enkbs.EnkbsWarning, match="the flow carries"):
        enkbs.smooth(
            model, pd.DataFrame({"time": range(6), "x": 0, "u": 0.5}), members=40, radius=5
        )


def test_a_field_without_memory_draws_no_warning():
    model = enkbs.Model.from_equations(
        {"u": "-20*u"}, 6, measurements={"u": {"error": 1}}, grid={"x": {"size": 300}}
    )
    record = enkbs.simulate(model, 10, 1, substeps=500)
    for seed in range(5):
        with warnings.catch_warnings(action="error"):
            enkbs.smooth(model, record, members=20, radius=2, seed=seed)


@pytest.mark.parametrize("radius", [2, 1e-300])
def test_a_radius_far_below_the_correlation_length_leaves_the_smoother_stable(radius):
    model = enkbs.Model.from_equations(
        {"u": "-u"},
        {"u": {"std": 2**0.5, "length": 15}},
        initial={"u": {"length": 15}},
        measurements={"u": {"error": 0.2}},
        grid={"x": {"size": 240, "ends": "periodic"}},
    )
    table = enkbs.table(enkbs.simulate(model, 24, 1, substeps=50))
    record = table.sample(frac=1 / 6, random_state=0).sort_values("time")
    with warnings.catch_warnings(action="ignore"):  # such a radius wastes the observations
        result = enkbs.smooth(model, record, radius=radius, members=100)
    assert (result["smoother_std"] < 1.1 * result["filter_std"]).all()
    assert abs(result["smoother_mean"]).max() < 5
