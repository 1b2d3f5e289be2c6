"""Graphs of records that the stochastic equations do not describe."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import f as fisher

import enkbs
from enkbs import EnkbsWarning, InputError
from enkbs.experiments.graph_records import linked
from enkbs.graph.same_step import same_step_tests


def links(graph, column="present"):
    return set(map(tuple, graph.table.loc[graph.table[column], ["cause", "effect"]].values))


def frame(step=1, **series):
    table = pd.DataFrame(series)
    return table.set_axis(pd.Index(step * table.index, name="time"))


def remembered(forcing, memory=0.6):
    return lfilter([1], [1, -memory], forcing)


def delayed_pair(lag, gain=0.5, rows=600, seed=0, step=1):
    first, second = np.random.default_rng(seed).normal(size=(2, rows))
    a = remembered(first)
    return frame(step, a=a, b=remembered(second + gain * np.roll(a, lag)))


@pytest.mark.parametrize(("lag", "gain"), [(3, 0.5), (14, -0.5), (45, 0.5)])
def test_a_delay_is_found_with_its_lag_and_sign(lag, gain):
    graph = enkbs.causal_graph(delayed_pair(lag, gain, step=0.5))
    (link,) = graph.table[graph.table["present"]].itertuples()
    assert (link.cause, link.lag, link.sign) == ("a", lag / 2, np.sign(gain))
    assert (link.test, link.doubt, link.same_step) == ("regression", "", False)
    assert np.isnan(link.mean_aci)
    assert "ACI and CIR are left out" in link.note


def test_the_p_value_is_that_of_a_plain_robust_score_test():
    """The noise is shared, so that the regression decides. One lag of each series is right."""
    noise = np.random.default_rng(0).normal(size=(3, 800))
    a = remembered(noise[0] + noise[2])
    b = remembered(noise[1] + noise[2] + 0.15 * np.roll(a, 1))
    found = enkbs.causal_graph(frame(a=a, b=b)).table["p_value"][0]

    design, target = np.column_stack([a[:-1], b[:-1], np.ones(799)]), b[1:]
    hat, others = (one @ np.linalg.pinv(one) for one in (design, design[:, 1:]))
    cause = design[:, 0] - others @ design[:, 0]
    errors = (target - hat @ target) / (1 - hat.diagonal()) + (hat - others) @ target
    statistic = (cause @ target) ** 2 / (cause**2 @ errors**2)
    assert found == pytest.approx(2 * fisher.sf(statistic, 1, 796) / 0.75, rel=1e-4)


def test_a_shared_driver_makes_an_undirected_link_only():
    noise = np.random.default_rng(0).normal(size=(4, 600))
    record = frame(
        a=remembered(noise[0] + noise[3]), b=remembered(noise[1] - noise[3]), c=remembered(noise[2])
    )
    graph = enkbs.causal_graph(record)
    assert (links(graph), links(graph, "same_step")) == (set(), {("a", "b"), ("b", "a")})
    assert graph.table[graph.table["same_step"]][["sign", "lag"]].values.tolist() == [[-1, 0]] * 2
    assert "0 link(s)" in str(graph)
    legend = enkbs.plot(graph).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["linked within one step"]


def test_neither_the_ends_of_a_fast_chain_nor_two_causes_of_one_effect_are_joined():
    a, b, c, d = np.random.default_rng(0).normal(size=(4, 2000))
    c += a + b
    d += c
    joined = np.triu(same_step_tests(np.column_stack([a, b, c, d]))[0] < 1e-3, 1)
    assert np.argwhere(joined).tolist() == [[0, 2], [1, 2], [2, 3]]


def test_gaps_and_several_records_keep_their_lags():
    generator = np.random.default_rng(0)
    record = delayed_pair(14, rows=1200)
    record = record.mask(generator.random(record.shape) < 0.05).sample(frac=0.95, random_state=0)
    record = record.sort_index()
    table = enkbs.causal_graph([record[:500], record[500:]]).table
    assert table["lag"][table["present"]].to_dict() == {0: 14}


def test_skewed_series_are_doubted_and_their_logarithms_are_not():
    logs = delayed_pair(3, seed=1)
    with pytest.warns(EnkbsWarning, match="cannot be trusted.*Try `log=True`"):
        graph = enkbs.causal_graph(np.exp(logs))
    assert graph.table["doubt"].str.contains("Try `log=True`").all()
    assert "cannot be trusted" in enkbs.plot(graph).get_suptitle()

    record = np.exp(logs).assign(c=np.random.default_rng(0).normal(size=len(logs)))
    with pytest.warns(EnkbsWarning, match="No logarithm was taken of c"):
        graph = enkbs.causal_graph(record, log=True)
    expected = enkbs.causal_graph(logs.assign(c=record["c"]))
    pd.testing.assert_frame_equal(graph.table, expected.table, rtol=1e-4)
    smoothed = enkbs.smooth(graph.model, record, check=False)  # which takes the raw record
    np.testing.assert_allclose(
        smoothed["smoother_mean"].sel(variable="log_a"), logs["a"], atol=0.01
    )


def test_records_with_levels_of_their_own_are_not_linked_by_them():
    noise = np.random.default_rng(0).normal(size=(3, 2, 200))
    records = [
        frame(a=3 * k + remembered(a), b=3 * k + remembered(b)) for k, (a, b) in enumerate(noise)
    ]
    graph = enkbs.causal_graph(records)
    assert not links(graph) | links(graph, "same_step")
    assert "differs from record to record" in str(graph)


@pytest.mark.parametrize("digits", [1, 12])
def test_a_total_beside_its_parts_is_doubted(digits):
    record = delayed_pair(1)
    with pytest.warns(EnkbsWarning, match="One of a, b, total follows almost exactly"):
        enkbs.causal_graph(record.assign(total=record.sum(axis=1).round(digits)))


def test_two_sensors_of_one_quantity_have_no_direction():
    noise = np.random.default_rng(0).normal(size=(3, 1000))
    x = remembered(noise[0], 0.8)
    graph = enkbs.causal_graph(frame(a=x + 0.7 * noise[1], b=x + 0.3 * noise[2]))
    assert (links(graph), links(graph, "same_step")) == (set(), {("a", "b"), ("b", "a")})


def test_a_direction_within_a_pair_that_moves_together_is_called_less_sure():
    noise = np.random.default_rng(0).normal(size=(3, 1000))
    x = remembered(noise[0], 0.8)
    table = enkbs.causal_graph(frame(a=x + 1.5 * noise[1], b=np.roll(x, 1) + 0.3 * noise[2])).table
    assert table["note"].str.contains("less sure").tolist() == [True, True]


def test_a_delayed_square_is_doubted_and_rare_events_are_not():
    a, noise, chance = np.random.default_rng(0).normal(size=(3, 1000))
    with pytest.warns(EnkbsWarning, match=r"the square of a, 3 row\(s\) earlier"):
        enkbs.causal_graph(frame(a=a, b=np.roll(a, 3) ** 2 + 0.3 * noise))
    assert not links(enkbs.causal_graph(frame(a=a, event=1.0 * (chance > 2.4))))


def test_a_chaotic_map_is_doubted():
    values = np.full((500, 2), [0.2, 0.4])
    for k, (x, y) in enumerate(values[:-1], 1):
        values[k] = 3.8 * x * (1 - x), y * (3.7 - 3.7 * y - 0.1 * x)
    with pytest.warns(EnkbsWarning, match="Neither test.*the square of x.*library"):
        enkbs.causal_graph(frame(x=values[:, 0], y=values[:, 1]))


def test_many_series(tmp_path):
    known = linked("discrete", 30, 800, 0, np.random.default_rng(0))
    graph = enkbs.causal_graph(known.record)
    np.testing.assert_array_equal(graph.history["present"], known.links)
    enkbs.write_artifact(graph, tmp_path / "graph.nc")
    saved = enkbs.read_artifact(tmp_path / "graph.nc")
    pd.testing.assert_frame_equal(enkbs.table(saved), graph.table)
    assert enkbs.plot(saved).axes[0].get_xlabel() == "effect"


@pytest.mark.parametrize(
    ("size", "rows", "message"), [(101, 50, "limit is 100"), (20, 50, "20 series need 63")]
)
def test_too_many_series_are_refused(size, rows, message):
    values = np.random.default_rng(0).normal(size=(size, rows))
    with pytest.raises(InputError, match=message):
        enkbs.causal_graph(frame(**{f"x{i}": one for i, one in enumerate(values)}))


# The true links, and the least true and the most false ones that a robust Granger test finds.
RECORDS = {
    "gas_furnace": ("gas co2", 1, 0),
    "tanks": ("pump level", 1, 0),
    "danube3": ("kempten dillingen", 1, 0),
    "danube5_log": ("s12 s11 s10 s9 s8", 1, 1),
    "rivers_unrelated": ("", 0, 0),
    "netsim5": ("n1 n2 n3 n4 n5", 1, 0),
    "walker": ("CPAC WCPAC WPAC CPAC", 3, 3),
    "lag_14": ("a b", 1, 0),
}


@pytest.mark.parametrize("name", RECORDS)
def test_real_records(name, shared):
    path, least, most = RECORDS[name]
    true = set(zip(path.split(), path.split()[1:], strict=False))
    with warnings.catch_warnings(action="ignore", category=EnkbsWarning):
        graph = enkbs.causal_graph(shared / f"cases/graphs/{name}.csv")
        free_run = enkbs.simulate(graph.model, 2000, 1, substeps=20)["state"]
    assert len(links(graph) & true) >= least
    assert len(links(graph) - true) <= most
    assert ("doubt" in graph.history.attrs) == (name in ("danube3", "rivers_unrelated", "walker"))
    assert (abs(free_run - graph.model.initial_mean) < 10 * graph.model.initial_std).all()
