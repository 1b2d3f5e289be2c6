from contextlib import nullcontext

import numpy as np
import oracle
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import simpson

import enkbs
from enkbs import InputError, Model
from enkbs.assimilation.algebra.gaussians import Gaussians, relative_entropy
from enkbs.assimilation.continuous.bucy.estimator import Bucy, sampling_floor
from enkbs.assimilation.continuous.exact.estimator import Exact
from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.assimilation.robust.estimator import Robust
from enkbs.base.settings import Settings
from enkbs.causality.influence import influence
from enkbs.causality.ranges import quadrature
from enkbs.experiments.constructed import LINKS, time_varying_linear
from enkbs.noise.streams import NumpyStream


@given(st.integers(1, 4), st.integers(0, 1000), st.sampled_from([1e-3, 0.3]))
def test_relative_entropy(size, seed, apart):
    random = np.random.default_rng(seed)
    base = random.standard_normal((size, 9))
    p, q = (
        (x.mean(1), np.atleast_2d(np.cov(x)))
        for x in (base, base + apart * random.standard_normal((size, 9)))
    )
    signal, dispersion = relative_entropy(*(Gaussians(m[None], c[None]) for m, c in (p, q)))[:, 0]
    assert signal + dispersion == pytest.approx(oracle.relative_entropy(p, q), abs=1e-12)
    assert dispersion == pytest.approx(oracle.relative_entropy((q[0], p[1]), q), abs=1e-12)


@pytest.mark.parametrize(("members", "size"), [(12, 1), (30, 3)])
def test_the_noise_floor_is_the_mean_over_independent_ensembles(members, size):
    draws = np.random.default_rng(0).standard_normal((2, 40_000, size, members))
    anomalies = draws - draws.mean(axis=3, keepdims=True)
    pair = map(Gaussians, draws.mean(axis=3), anomalies @ anomalies.mT / (members - 1))
    assert relative_entropy(*pair).sum(axis=0).mean() == pytest.approx(
        sampling_floor(members, size), rel=0.03
    )


@given(st.integers(2, 12))
def test_quadrature_is_simpsons(points):
    time, values = (
        np.arange(points) * 0.1,
        np.append(np.random.default_rng(0).random(points - 1), 0),
    )
    weights = quadrature(time)
    for k in range(points - 1):
        ours = weights[2, k] * values[k] + weights[k % 2, k + 1 :] @ values[k + 1 :]
        assert ours == pytest.approx(simpson(values[k:], dx=0.1))


def influence_of(estimator, *causes, **options):
    return influence(estimator, estimator.filter(Output()), *causes, **options)


def by_brute_force(smooth_until, time, integrate):
    """ACI and both ranges from the whole triangle; `smooth_until(n)` lists p(k | n)."""
    lagged = [None, *map(smooth_until, range(1, len(time)))]
    result = {key: np.zeros(len(time)) for key in ("aci", "cir", "backward_cir")}
    for k in range(1, len(time) - 1):
        delta = [oracle.relative_entropy(lagged[-1][k], later[k]) for later in lagged[k:]]
        result["aci"][k] = delta[0]
        result["cir"][k] = integrate(delta, x=time[k:]) / max(delta) if max(delta) > 1e-5 else 0
    for n in range(2, len(time)):
        d = np.array([oracle.relative_entropy(lagged[n][k], lagged[n - 1][k]) for k in range(n)])
        result["backward_cir"][n] = abs(d - d[0]) @ np.diff(time)[:n] / abs(d - d[0]).max()
    return result


def assert_agree(ours, expected):
    for key, values in expected.items():
        first = 2 if key == "backward_cir" else 1
        np.testing.assert_allclose(ours[key][first:], values[first:], atol=1e-6, err_msg=key)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("enkbs.assimilation.algebra.passes.BLOCK_STEPS", 7)
    monkeypatch.setattr("enkbs.causality.influence._GROUP", 5)


@pytest.mark.parametrize("causes", [["b"], ["a", "b"]])
@pytest.mark.parametrize("uneven", [False, True])
def test_exact_against_smoothers_of_truncated_records(causes, uneven, small_pieces):
    model, at = time_varying_linear(), ["ab".index(name) for name in causes]
    record = enkbs.simulate(model, 0.8, 0.02, 1)
    record = record.drop_isel(time=[3, 10, 11]) if uneven else record

    def exact(n):
        problem = Problem(model, record.isel(time=slice(n + 1)), ["p", "q"])
        return Exact(problem, Settings(), NumpyStream())

    def until(n):
        moments, _ = exact(n).smoothed(exact(n).filter(Output()))
        return [(mean[at], spread[np.ix_(at, at)]) for mean, spread in zip(*moments, strict=True)]

    ours = influence_of(exact(40), causes, backward=True)
    assert_agree(
        ours, by_brute_force(until, record["time"].values, np.trapezoid if uneven else simpson)
    )


@pytest.mark.parametrize(
    ("model", "observed", "causes"),
    [
        (enkbs.dyad(), ["u"], ["v"]),
        (Model.from_equations({"x": "-x^3", "y": "x"}, [1, 0.5]), ["y"], ["x"]),
        (time_varying_linear(), ["p", "q"], ["b"]),
    ],
)
def test_ensemble_against_smoothers_of_truncated_records(model, observed, causes, small_pieces):
    record = enkbs.simulate(model, 0.4, 0.01, 1)

    def ensemble(n):
        problem = Problem(model, record.isel(time=slice(n + 1)), observed)
        return Bucy(problem, Settings(members=13, scheme="paper"), NumpyStream(1), segment=17)

    def until(n):
        members = run_both(ensemble(n), Output(keep_members=True))["smoother_members"]
        return [(x.mean(axis=1), np.cov(x)) for x in members.sel(variable=causes).values]

    ours = influence_of(ensemble(40), causes, backward=True)
    assert_agree(ours, by_brute_force(until, record["time"].values, simpson))


def test_several_causes_give_the_joint_relative_entropy():
    model = time_varying_linear()
    options = {"observe": ["p", "q"], "members": 21, "scheme": "paper"}
    record = enkbs.simulate(model, 0.5, 0.01, 1)
    members = enkbs.smooth(model, record, keep_members=True, **options).isel(time=10)
    p, q = (
        (x.mean(axis=1), np.cov(x))
        for x in (members[f"{s}_members"].values for s in ("smoother", "filter"))
    )
    ours = enkbs.causal_influence(model, record, **options)["aci"][10]
    assert ours == pytest.approx(oracle.relative_entropy(p, q))


def test_merging_shortcuts_segments_and_threads_change_nothing():
    problem = Problem(enkbs.dyad(), enkbs.simulate(enkbs.dyad(), 15, 0.005, 1), ["u"])

    def run(segment=None, shortcut=True, **options):
        ensemble = Bucy(
            problem,
            Settings(members=20, scheme="paper"),
            NumpyStream(1),
            segment=segment,
            shortcut=shortcut,
        )
        return influence_of(ensemble, backward=True, **options)

    usual, stepped = run(), run(shortcut=False)
    xr.testing.assert_identical(run(segment=333, threads=2), usual)
    xr.testing.assert_identical(run(shortcut=False, threads=3), stepped)
    triangle = run(tolerance=0.0, shortcut=False)
    for merged in (usual, stepped):
        assert 0 < abs(merged["cir"] - triangle["cir"]).max() < 1e-4
        assert abs(merged["backward_cir"] - triangle["backward_cir"]).mean() < 1e-3


@pytest.mark.parametrize("question", LINKS)
@pytest.mark.parametrize("options", [{}, {"method": "exact"}, {"scheme": "paper"}])
def test_an_absent_link_reads_as_absent(question, options):
    build, observed, cause, effect, exists = LINKS[question]
    record = enkbs.simulate(build(), 20, 0.02, 7)
    roles = {"observe": observed, "causes": [cause], "effects": [effect]}
    with nullcontext() if exists else pytest.warns(enkbs.EnkbsWarning, match="no influence"):
        result = enkbs.causal_influence(build(), record, members=400, **roles, **options)
    floor = max(float(result["aci_noise_floor"]), 1e-20)
    # As published, b looks causal where it tells of the hidden common driver.
    if exists or ("hidden" in question and "scheme" in options):
        assert result["aci"].mean() > max(0.01, 3 * floor)
    else:
        assert result["aci"].mean() < floor


@pytest.mark.parametrize("options", [{}, {"method": "exact"}, {"scheme": "paper"}])
def test_a_cause_with_a_known_start(options, dyad_path):
    model = enkbs.dyad().with_initial({"v": -0.2})
    result = enkbs.causal_influence(
        model, dyad_path, observe=["u"], backward=True, members=20, **options
    )
    assert result["aci"][0] == result["aci"][-1] == 0
    assert np.isfinite(result[["aci", "cir", "backward_cir"]].to_array()).all()


def test_a_cause_needs_an_effect_that_is_observed(dyad_path):
    with pytest.raises(InputError, match="own column is not one of its effects"):
        enkbs.causal_influence("dyad", dyad_path, observe=["u"], causes=["u"])
    with pytest.raises(InputError, match="effect 'v' is not among the observed"):
        enkbs.causal_influence("dyad", dyad_path, observe=["u"], effects=["v"])


@pytest.mark.parametrize("radius", [None, 1.5])
def test_robust_against_smoothers_of_truncated_records(radius, small_pieces):
    equations = {"a": "-a^3 + b", "b": "-b", "y": "a - y"}
    model = Model.from_equations(equations, 0.7, measurements={"y": {"error": 0.1}})
    model = model.with_coordinates([0, 1, 0])
    record = enkbs.read_observations(enkbs.simulate(model, 1.5, 0.05, 1, substeps=9), model)
    record["state"].loc[{"variable": "y"}][10:14] = np.nan

    def robust(n):
        problem = Problem(model, record.isel(time=slice(n + 1)), ["y"])
        return Robust(problem, Settings(members=13, radius=radius), NumpyStream(1), segment=17)

    def until(n):
        result = run_both(robust(n), Output()).sel(variable=["b"])
        return list(
            zip(result["smoother_mean"].values, result["smoother_std"].values ** 2, strict=True)
        )

    with np.errstate(invalid="ignore"):
        expected = by_brute_force(until, record["time"].values, simpson)
    expected["backward_cir"][10:14] = 0  # nothing was seen, so nothing was caused
    assert_agree(influence_of(robust(30), ["b"], backward=True, threads=2), expected)


def test_the_dyads_aci_and_cir_are_the_exact_ones_with_ten_members():
    record = enkbs.simulate("dyad", 5, 0.001, 3)
    exact, ours = (
        enkbs.causal_influence("dyad", record, observe=["u"], **options)
        for options in ({"method": "exact"}, {"members": 10})
    )
    for key, most in {"aci": 0.02, "cir": 0.05}.items():
        assert ((ours[key] - exact[key]) ** 2).mean() < most**2 * (exact[key] ** 2).mean()


@pytest.mark.parametrize("b", ["-0.5*b", "-b^3"])
def test_a_variable_without_noise_that_drives_nothing_is_no_cause(b):
    equations = {"y": "a - y", "a": "-a", "b": b}
    model = Model.from_equations(equations, [0.5, 1, 0], initial={"b": {"mean": 2, "std": 0.3}})
    record = enkbs.simulate(model, 10, 0.1, substeps=100)
    with pytest.warns(enkbs.EnkbsWarning, match="no path from b to y"):
        idle = enkbs.causal_influence(model, record, observe=["y"], causes=["b"])
    driver = enkbs.causal_influence(model, record, observe=["y"], causes=["a"])
    assert idle["aci"].mean() < idle["aci_noise_floor"] < 0.05
    assert driver["aci"].mean() > 0.1


@pytest.mark.filterwarnings("ignore:The ACI also has a part from a shared driver, a shared noise")
def test_causes_that_are_tied_together_count_once():
    equations = {"a": "-a", "twin": "-twin", "y": "a + twin - y"}
    root = [[1, 0, 0], [2, 0, 0], [0, 0, 0.5]]
    model = Model.from_equations(equations, root, initial={"a": 0, "twin": 0})
    record = enkbs.simulate(model, 3, 0.05)
    both, one = (
        enkbs.causal_influence(model, record, observe=["y"], causes=c) for c in (None, ["a"])
    )
    np.testing.assert_allclose(both["aci"], one["aci"], atol=1e-9)
