"""Against the authors' own output, and the check figures of an independent prototype."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.results import measures
from enkbs.assimilation.results.recording import Output
from enkbs.causality.influence import influence
from enkbs.discovery.history import iteration_log
from enkbs.paper import learning, printed, runs, specs
from enkbs.paper.truths import truth
from enkbs.paper.verification import headline, verdict, verify


@pytest.fixture(scope="module")
def ring(paper):
    return truth(specs.lorenz96_truth(paper.lorenz96))


@pytest.fixture(scope="module")
def pair(paper):
    return truth(specs.dyad_truth(paper.dyad, "causality"))


@pytest.fixture(scope="module")
def waves(paper):
    return truth(specs.lorenz84_truth(paper.lorenz84))


def estimates_and_influence(estimator):
    filtered = estimator.filter(Output())
    result = filtered.estimates.assign(estimator.smooth(filtered, Output()).data_vars)
    return result.assign(influence(estimator, filtered).data_vars)


def test_the_chaotic_truths_to_the_last_bit(ring, waves):
    expected = [
        8.241696340368714,
        8.259626905723607,
        3.3819361041787035,
        0.7908209519292584,
        2.9320586756597966,
    ]
    assert ring["state"].values[[0, 1, 4000, 40_000, 200_000], 0].tolist() == expected
    assert waves["state"].values[-1].tolist() == [
        1.6057138657558316,
        0.9573767210519979,
        0.5679023439630547,
    ]


def test_the_best_cell_of_table_2(paper, ring):
    spec = specs.lorenz96_run(paper.lorenz96, 4, 1.01)
    errors = measures.errors(run_both(runs.estimator(spec, ring), runs.output(spec)))
    assert list(errors.values()) == pytest.approx([0.6667, 0.5192], abs=5e-5)


@pytest.fixture(scope="module")
def short_ring(paper, ring):
    spec = specs.lorenz96_run(paper.lorenz96, 3, 1.005)
    return run_both(runs.estimator(spec, ring.isel(time=slice(4001))), Output(thin=200))


def test_the_short_lorenz96_run(short_ring, shared):
    expected = pd.read_csv(shared / "reference/lorenz96_short.csv")
    for key in ("filter_mean", "smoother_mean"):
        np.testing.assert_allclose(short_ring[key], expected.filter(like=key), atol=1e-9, rtol=0)


def test_check_figures_of_the_short_lorenz96_run(short_ring):
    ours = short_ring.isel(time=[5, 10]).sel(variable=["x1", "x21"])
    theirs = {
        "filter_mean": [[15.1227056359, 6.1619143506], [-6.1758763892, 2.2912013893]],
        "smoother_mean": [[15.3315821842, 6.1138184056], [-6.3419924574, 2.4033655397]],
    }
    for key, expected in theirs.items():
        np.testing.assert_allclose(ours[key], expected, atol=1e-9, rtol=0)


DYAD_KEYS = "filter_mean", "filter_var", "smoother_mean", "smoother_var", "aci", "cir"
AT_STEP_250 = {
    ("v", "u", ""): "0.3601994710 0.3648701613 1.0900714408 0.2177777896 0.7864687082 0.1007669201",
    ("u", "v", ""): "0.4658598898 0.0920733433 0.3011838632 0.0723816453 0.1606455989 0.0838176426",
    ("v", "u", "exact_"): (
        "0.2044492041 0.2084422405 0.6930626719 0.1348143099 0.6139512245 0.0985119300"
    ),
}


def short_dyad(paper, pair, cause, exact):
    window = pair.isel(time=slice(7000, 7501))
    spec = specs.dyad_exact(paper.dyad) if exact else specs.dyad_run(paper.dyad, cause, 50)
    result = estimates_and_influence(runs.estimator(spec, window)).isel(variable=0)
    return result.assign(
        filter_var=result["filter_std"] ** 2, smoother_var=result["smoother_std"] ** 2
    )


@pytest.mark.parametrize(("cause", "effect", "prefix"), AT_STEP_250)
def test_the_short_dyad_runs(cause, effect, prefix, paper, pair, shared):
    expected = pd.read_csv(shared / f"reference/dyad_{cause}_to_{effect}_short.csv")
    result = short_dyad(paper, pair, cause, exact=bool(prefix))
    for key in DYAD_KEYS:
        np.testing.assert_allclose(result[key], expected[prefix + key], atol=1e-9, rtol=0)


@pytest.mark.parametrize(("cause", "effect", "prefix"), AT_STEP_250)
def test_check_figures_of_the_short_dyad_runs(cause, effect, prefix, paper, pair):
    result = short_dyad(paper, pair, cause, exact=bool(prefix)).isel(time=250)
    expected = np.array(AT_STEP_250[cause, effect, prefix].split(), float)
    np.testing.assert_allclose([result[key] for key in DYAD_KEYS], expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("cause", "members", "errors", "aci", "cir", "times"),
    [
        ("v", 50, [0.57121, 0.41210], [3.56507, 0.28815], [0.485, 0.136], [9.474, 14.94]),
        ("v", 10, [0.61370, 0.47160], [3.53076, 0.29556], [0.500, 0.119], [15.895, 15.32]),
        ("u", 50, [0.27708, 0.21585], [1.72396, 0.13944], [0.470, 0.167], [7.508, 11.66]),
    ],
)
def test_the_dyad_figures(cause, members, errors, aci, cir, times, paper, pair):
    spec = specs.dyad_run(paper.dyad, cause, members)
    found = estimates_and_influence(runs.estimator(spec, pair))
    assert list(measures.errors(found).values()) == pytest.approx(errors, abs=5e-6)
    summary = list(measures.influence_summary(found).values())
    assert summary[:2] == pytest.approx(aci, abs=5e-6)
    assert summary[2:] == pytest.approx(cir, abs=5e-4)
    assert found["aci"].idxmax() == pytest.approx(times[0], abs=5e-4)
    # A local peak: for u → v, another at t = 18.25 is higher by 2e-4.
    near = found["cir"].sel(time=slice(times[1] - 3, times[1] + 3))
    assert near.idxmax() == pytest.approx(times[1], abs=5e-3)
    assert near.max() == pytest.approx(cir[0], abs=5e-4)


def test_the_exact_lines_of_figure_4(paper):
    reference = truth(specs.dyad_truth(paper.dyad, "convergence"))
    exact = runs.estimator(specs.dyad_exact(paper.dyad), reference)
    errors = measures.errors(run_both(exact, Output()))
    assert list(errors.values()) == pytest.approx([0.58975, 0.46114], abs=5e-6)


@pytest.fixture(scope="module")
def discovery(paper, waves):
    @cache
    def through(count):
        spec = specs.lorenz84_run(paper.lorenz84, "enkbs", count - 1)
        return learning.discovery(spec, waves, 2).run(count, sample_rows=slice(1))

    return through


@pytest.mark.slow
def test_table_3(discovery):
    last = discovery(121)["coefficients"].isel(iteration=-1).to_series()
    assert last[last != 0].to_dict() == pytest.approx(printed.COEFFICIENTS, abs=1e-4)


def test_check_figures_of_the_authors_log(discovery):
    row = iteration_log(discovery(4)).loc[3]
    assert row[["sigma_y", "sigma_z"]].tolist() == pytest.approx([0.1023, 0.1021], abs=5e-5)
    assert row[["active_terms", "terms_changed"]].tolist() == [13, 2]
    assert row["relative_change"] == pytest.approx(0.04969, abs=5e-6)


@pytest.mark.parametrize("count", [4, pytest.param(121, marks=pytest.mark.slow)])
def test_discovery_follows_the_authors_log(count, discovery, shared):
    ours = iteration_log(discovery(count))
    expected = pd.read_csv(shared / "reference/lorenz84_iterations.csv", index_col=0)[:count]
    pd.testing.assert_frame_equal(
        ours.round({"sigma_y": 4, "sigma_z": 4, "relative_change": 5})[expected.columns],
        expected,
        rtol=0,
        atol=1e-12,
        check_index_type=False,
    )


def test_the_default_config_is_the_papers(paper):
    assert printed.departures(paper.model_dump()) == {"lorenz96": [], "lorenz84": []}


@pytest.fixture
def as_printed():
    rows = [
        (inflation, radius, printed.FILTER_RMSE[inflation][i], printed.SMOOTHER_RMSE[inflation][i])
        for inflation in printed.FILTER_RMSE
        for i, radius in enumerate(printed.RADII)
    ]
    return pd.DataFrame(rows, columns=["inflation", "radius", "filter_rmse", "smoother_rmse"])


def checked(rmse, changed=()):
    rows = [("enkbs", *key, value) for key, value in printed.COEFFICIENTS.items()]
    found = pd.DataFrame(rows, columns=["sampler", "equation", "term", "identified"])
    return verify(rmse, found, {"lorenz96": list(changed), "lorenz84": []})


def test_the_printed_values_are_copied_rightly(as_printed, shared):
    pd.testing.assert_frame_equal(
        as_printed, pd.read_csv(shared / "reference/lorenz96_printed.csv")
    )


def test_a_discrepancy_is_known_only_with_its_evidence(as_printed):
    assert verdict(checked(as_printed)) == (
        "108 of the paper's 108 printed entries are reproduced, 18 of them as runs that diverge."
    )
    moved = (as_printed["radius"] == 15) & (as_printed["inflation"] < 1.02)
    at_ten = as_printed[moved].assign(radius=10)
    as_printed.loc[moved, ["filter_rmse", "smoother_rmse"]] = 1.0
    as_printed.loc[1, "smoother_rmse"] = 0.5606
    assert verdict(checked(as_printed)).endswith("(known discrepancy: 1, differs: 10).")
    assert verdict(checked(pd.concat([as_printed, at_ten]))).endswith("(known discrepancy: 11).")
    top = headline(checked(pd.concat([as_printed, at_ten])))
    assert [line.split(": ")[1] for line in top.reproduced] == [
        f"{count} entries" for count in ("43 of 48", "42 of 48", "12 of 12")
    ]
    assert top.causes.startswith("10 of the 11 share one cause")
    assert top.causes.endswith("One seems to be a misprint.")
    assert headline(checked(as_printed)).causes.endswith("No cause is known for 10.")
    as_printed.loc[1, "smoother_rmse"] = 0.6
    as_printed.loc[0, "filter_rmse"] = np.nan
    assert verdict(checked(pd.concat([as_printed, at_ten.assign(filter_rmse=0.9)]))).endswith(
        "(known discrepancy: 5, differs: 7)."
    )


def test_another_config_is_not_comparable(as_printed):
    assert verdict(checked(as_printed, ["lorenz96.seed"])).endswith("(not comparable: 96).")
    assert "not compared with the 108" in verdict(
        checked(as_printed).assign(status="not comparable")
    )
    assert verdict(checked(as_printed[as_printed["radius"] != 3])).endswith("(not comparable: 12).")
