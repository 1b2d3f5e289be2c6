"""What a user meets from Python: gaps, refusals, warnings and diagnostics."""

from statistics import NormalDist

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.stats import norm

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.assimilation.results.diagnostics import episodes, lost_track
from enkbs.assimilation.results.scores import score_gaussian, score_members

LINEAR = enkbs.linear()
PATH = enkbs.simulate(LINEAR, 300, 0.02, 1)


def test_every_exported_name_loads():
    assert all(getattr(enkbs, name) for name in enkbs.__all__)


@pytest.mark.parametrize("options", [{"scheme": "paper"}, {"method": "exact"}])
@pytest.mark.filterwarnings("ignore:u is missing for")
def test_a_gap_is_the_same_as_empty_rows(options, dyad_path):
    emptied = dyad_path.copy(deep=True)
    emptied["state"][300:700] = np.nan
    records = dyad_path.drop_isel(time=range(300, 700)), emptied
    cut, empty = (enkbs.smooth("dyad", record, observe=["u"], **options) for record in records)
    np.testing.assert_allclose(
        cut["smoother_mean"], empty["smoother_mean"].sel(time=cut["time"]), atol=1e-9
    )
    assert empty["innovation"][300:701].isnull().all()


@pytest.mark.parametrize("scheme", ["paper", "robust"])
def test_the_filter_never_looks_ahead(scheme, dyad_path):
    record = dyad_path.copy(deep=True)
    record["state"][100:120] = np.nan
    whole, start = (
        enkbs.smooth("dyad", r, observe=["u"], filter_only=True, scheme=scheme)
        for r in (record, record.isel(time=slice(110)))
    )
    xr.testing.assert_equal(whole["filter_mean"][:110], start["filter_mean"])


def test_the_papers_substeps_interpolate_the_observations():
    coarse = PATH.isel(time=slice(0, 100, 4))
    fine = coarse.interp(time=PATH["time"][:97])
    with pytest.warns(EnkbsWarning, match="contradict"):
        expected = enkbs.smooth(LINEAR, fine, observe=["x2"], scheme="paper")["smoother_mean"][::4]
    np.testing.assert_allclose(
        enkbs.smooth(LINEAR, coarse, observe=["x2"], scheme="paper", substeps=4)["smoother_mean"],
        expected,
    )


@pytest.mark.parametrize(
    ("noise", "options", "cause"),
    [
        ({"x1": 1, "x2": 0}, {}, "observed x2 is zero"),
        ({"x1": 1, "x2": "max(1 - t, 0)"}, {}, "zero or singular at t = 1"),
        ({"x1": 1, "x2": "1 + x1^2"}, {}, "depends on the hidden variable x1"),
        ({"x1": "x1", "x2": 1}, {}, "depends on the hidden variable x1"),
        ({"x1": "sqrt(1 - t)", "x2": 1}, {}, "x1 is not finite"),
        ([[1, 0.5], [0, 1]], {}, "couples"),
        (1, {"observe": None}, "nothing to estimate"),
        (1, {"observe": ["x3"]}, "'x3' is not among"),
        (1, {"members": 1}, "members: .* 2"),
        (1, {"memberz": 9}, "Did you mean 'members'"),
        (1, {"scheme": "best"}, "scheme: .*robust"),
        (1, {"radius": 2}, "coordinates"),
    ],
)
@pytest.mark.filterwarnings("ignore::enkbs.EnkbsWarning")
def test_what_the_papers_scheme_cannot_do_is_refused(noise, options, cause):
    model = Model.from_equations({"x1": "-x1", "x2": "x1 - x2"}, noise)
    with pytest.raises(InputError, match=cause):
        enkbs.smooth(
            model, PATH.isel(time=slice(200)), **{"observe": ["x2"], "scheme": "paper"} | options
        )


def test_too_few_members_are_refused_for_the_smoother_alone():
    ring = enkbs.lorenz96()
    options = {"observe": ring.variables[1::2], "members": 20, "scheme": "paper"}
    record = enkbs.simulate(ring, 0.05, 0.0005)
    with pytest.raises(InputError, match=r"more than 20 members.*radius"):
        enkbs.smooth(ring, record, **options)
    assert enkbs.smooth(ring, record, filter_only=True, **options)["filter_mean"].notnull().all()


@pytest.mark.parametrize("scheme", ["paper", "robust"])
def test_a_wrong_noise_level_is_measured(scheme):
    with pytest.warns(EnkbsWarning, match=r"contradict.*x2 \(×0.2[56]\)"):
        enkbs.smooth(enkbs.linear(noise=(1, 2)), PATH, observe=["x2"], scheme=scheme)


def test_a_coarse_step_gets_remedies_that_work():
    coarse = PATH.isel(time=slice(None, None, 40))
    options = {"observe": ["x2"], "scheme": "paper"}
    with (
        pytest.warns(EnkbsWarning, match="too coarse.*default.*substeps=5"),
        pytest.raises(enkbs.DivergenceError, match="default scheme"),
    ):
        enkbs.smooth(LINEAR, coarse, **options)
    for remedy in ({"substeps": 5}, {"scheme": "robust"}, {"method": "exact"}):
        assert (
            enkbs.scores(enkbs.smooth(LINEAR, coarse, **options | remedy))["correlation"].min()
            > 0.7
        )


def test_crps_is_its_integral():
    expected = sum(
        quad(lambda x: (norm.cdf(x, 1, 2) - (x > 0.3)) ** 2, *part)[0]
        for part in ((-30, 0.3), (0.3, 30))
    )
    assert score_gaussian(np.array(1.0), np.array(2.0), np.array(0.3)) == pytest.approx(
        [expected, 7]
    )
    assert score_members(np.array([[0.0, 1, 3]]), np.array([2.0]))[:, 0] == pytest.approx(
        [4 / 3 - 12 / 18, 2]
    )


@pytest.mark.parametrize("options", [{}, {"scheme": "paper"}, {"method": "exact"}])
def test_the_right_model_is_calibrated_and_on_track(options):
    result = enkbs.smooth(LINEAR, PATH, observe=["x2"], thin=5, **options)
    scores = enkbs.scores(result)
    np.testing.assert_allclose(scores["spread"], scores["rmse"], rtol=0.1)
    np.testing.assert_allclose(scores["coverage"], 0.954, atol=0.025)
    np.testing.assert_allclose(scores["crps"], scores["rmse"] / np.sqrt(np.pi), rtol=0.05)
    quarters = [
        part.mean() for part in np.array_split(result["smoother_rank_histogram"].values[0], 4)
    ]
    assert max(quarters) < 1.4 * min(quarters)
    assert result["innovation"].std() == pytest.approx(1, abs=0.05)
    assert not result["lost_track"].any()


def test_the_innovation_check_finds_when_and_where():
    equations = {"a": "-a", "b": "-b", "p": "a - p", "q": "b - q"}
    shocked = equations | {"q": "b - q + 12*max(sign(1 - abs(t - 50)), 0)"}
    record = enkbs.simulate(Model.from_equations(shocked, 0.5), 100, 0.01, 1)
    found = episodes(enkbs.smooth(Model.from_equations(equations, 0.5), record, observe=["p", "q"]))
    assert found[0].start == pytest.approx(49, abs=1)
    assert all(e.variable == "q" and 47 < e.start <= e.end < 56 for e in found)


def test_false_alarms_are_rare():
    runs = np.random.default_rng(0).standard_normal((400, 2000, 3))
    assert sum(lost_track(run).any() for run in runs) <= 12  # 1% of the runs would be 4


def test_a_sample_lies_within_the_smoothers_spread():
    result = enkbs.smooth(LINEAR, PATH, observe=["x2"], method="exact")
    for options in ({}, {"scheme": "paper"}, {"method": "exact"}):
        drawn = enkbs.sample(LINEAR, PATH, observe=["x2"], seed=5, **options)["state"]
        assert ((drawn - result["smoother_mean"]) / result["smoother_std"]).std() == pytest.approx(
            1, abs=0.1
        )


@pytest.mark.parametrize("seed", range(20))
def test_lost_track_flags_what_its_definition_does(seed):
    random = np.random.default_rng(seed)
    z = random.standard_normal(300)
    for start, length in random.integers([0, 1], [300, 90], (2, 2)):
        z[start : start + length] += random.uniform(-25, 25) / length**0.6
    z[random.random(300) < seed / 25] = np.nan
    seen = ~np.isnan(z)
    limit = NormalDist().inv_cdf(1 - 0.01 / (4 * seen.sum()))
    flagged = np.zeros(300, bool)
    for window in (1, 4, 16, 64):
        usable = seen & ~flagged
        for start in range(301 - window):
            part = slice(start, start + window)
            values = z[part][usable[part]]
            if abs(values.sum()) > limit * max(len(values), 1) ** 0.5:
                flagged[part] |= seen[part]
    assert (lost_track(z[:, None])[:, 0] == flagged).all()
