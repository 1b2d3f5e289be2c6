"""Causal graphs of records whose links are known."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from scipy.stats import chi2
from typer.testing import CliRunner

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.cli.commands import app
from enkbs.experiments.graph_records import independent, linked
from enkbs.graph.significance import holm_adjusted


def links(graph):
    return {(row.cause, row.effect) for row in graph.table.itertuples() if row.present}


def chain(size=3, rows=400, error=0.3, seed=0):
    return linked("chain", size, rows, error, np.random.default_rng(seed)).record


@pytest.mark.parametrize("family", ["chain", "common driver", "loop"])
def test_each_family_with_measurement_error(family):
    known = linked(family, 3, 1500, 0.4, np.random.default_rng(0))
    history = enkbs.causal_graph(known.record).history
    np.testing.assert_array_equal(history["present"], known.links)
    assert ((history["mean_aci"] > 0.01) == known.links).all()
    assert history.attrs["test"] == "equations"
    assert not history["same_step"].any()


def test_a_link_through_a_square_is_found_but_has_little_aci():
    known = linked("quadratic", 3, 500, 0.4, np.random.default_rng(0))
    with pytest.warns(EnkbsWarning, match="x1 → x2 acts through the square"):
        history = enkbs.causal_graph(known.record).history
    np.testing.assert_array_equal(history["present"], known.links)
    assert history["sign"].sel(cause="x1", effect="x2") == 0


def test_units_offsets_and_dates_do_not_matter():
    record = chain(2)
    odd = record * [1e-7, -3e5] + [0, 1e9]
    odd.index = pd.date_range("2020-01-01", periods=len(odd), freq="30min", name="date")
    usual, other = (enkbs.causal_graph(one) for one in (record, odd))
    assert links(usual) == {("x1", "x2")}
    np.testing.assert_allclose(
        np.log(other.table["p_value"]), np.log(usual.table["p_value"]), 0.01, 0.01
    )
    np.testing.assert_allclose(other.table["mean_aci"], usual.table["mean_aci"], rtol=0.01)
    assert other.model.time_unit == "minute"
    np.testing.assert_allclose(other.table["mean_cir"], 60 * usual.table["mean_cir"], rtol=0.01)

    # The model is in the record's own units, and gives the same strength when it is asked.
    again = enkbs.causal_influence(other.model, odd, causes="x1", effects="x2")
    np.testing.assert_allclose(again["aci"], other.history["aci"][:, 0, 1], atol=0.01)
    assert again["innovation"].std() == pytest.approx(1, abs=0.02)


def test_gaps_uneven_steps_and_several_records():
    generator = np.random.default_rng(0)
    record = chain(rows=900).sample(frac=0.7, random_state=0).sort_index()
    record = record.mask(generator.random(record.shape) < 0.15)
    graph = enkbs.causal_graph([record[:150], record[150:].iloc[1:]])
    assert links(graph) == {("x1", "x2"), ("x2", "x3")}
    assert set(graph.history["record"].values) == {0, 1}


@pytest.mark.parametrize(
    ("shared_part", "remedy", "message"),
    [
        (
            lambda t, i: 1.5 * np.sin(2 * np.pi * t / 6 + i),
            {"season": 6},
            "share a cycle of about",
        ),
        (lambda t, i: t / 25 * (1 + i), {"trend": True}, "share a trend"),
    ],
)
def test_what_series_share_is_named_and_can_be_allowed_for(shared_part, remedy, message):
    record = independent(3, 400, np.random.default_rng(0)).record
    record += np.transpose([shared_part(record.index.values, i) for i in range(3)])
    with pytest.warns(EnkbsWarning, match=message):
        enkbs.causal_graph(record.assign(x2=record["x2"] + record["x1"].shift(fill_value=0)))
    graph = enkbs.causal_graph(record, **remedy)
    assert not links(graph)
    assert enkbs.smooth(graph.model, record)["innovation"].std() == pytest.approx(1, abs=0.03)


def driven(**parameters):
    return Model.from_equations(
        {"h": "a*f - h", "y": "b*h - y", "z": "c*y + d*h - z"},
        0.5,
        {"a": 1, "b": 1, "c": 1, "d": 0} | parameters,
        inputs={"f": "hold"},
        measurements={"y": {"error": 0.1}, "z": {"error": 0.1}},
    )


FORCING = pd.DataFrame({"time": np.arange(151), "f": np.random.default_rng(0).normal(size=151)})


@pytest.fixture(scope="module")
def forced():
    return enkbs.simulate(driven(), 150, 0.5, substeps=50, inputs=FORCING)


def test_equations_with_a_hidden_variable_and_an_input(forced):
    guess = driven(**{name: {"guess": 0.5} for name in "abcd"})
    graph = enkbs.causal_graph(forced, guess, observe=["y", "z"])
    assert links(graph) == {("f", "h"), ("h", "y"), ("y", "z")}
    table = graph.table.set_index(["cause", "effect"])
    assert np.isnan(table.loc[("f", "h"), "mean_aci"])
    assert table.loc[("h", "y"), "mean_aci"] > 0.05


def test_the_sign_is_that_of_the_drift():
    path = enkbs.simulate(driven(c=-1), 150, 0.5, substeps=50, inputs=FORCING)
    table = enkbs.causal_graph(path, driven(c=-1), observe=["y", "z"]).table
    signs = table.set_index(["cause", "effect"])["sign"]
    assert [signs["f", "h"], signs["h", "y"], signs["y", "z"], signs["z", "y"]] == [1, 1, -1, 0]


def test_a_model_that_does_not_describe_the_record_gives_no_aci(forced):
    with pytest.warns(EnkbsWarning, match="cannot be trusted.*Improve the model"):
        table = enkbs.causal_graph(forced, driven(c=3), observe=["y", "z"]).table
    assert table["doubt"].str.contains("cannot be trusted").all()
    assert table[table["present"]]["note"].str.contains("do not describe").tolist() == [True] * 2
    assert table[table["present"]]["mean_aci"].isna().all()


def test_a_model_that_runs_away_when_left_alone_gives_no_aci():
    """The record stays in the well, from which a free run would soon escape."""

    def well(square):
        return Model.from_equations({"x": f"-x + {square}*x^2", "y": "x - y"}, 0.5, initial=start)

    start = {name: {"mean": 0, "std": 1.5} for name in "xy"}
    path = enkbs.simulate(well(0), 100, 0.1, substeps=10, seed=2).sel(time=slice(10, None))
    graph = enkbs.causal_graph(path, well(0.5))
    assert links(graph) == {("x", "y")}
    assert "since the equations are not stable" in str(graph)


def test_a_failure_in_the_aci_does_not_lose_the_graph(monkeypatch):
    monkeypatch.setattr("enkbs.graph.graph.strength", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    with pytest.warns(EnkbsWarning, match="ACI of x1 → x2 could not be found"):
        graph = enkbs.causal_graph(chain(2))
    assert links(graph) == {("x1", "x2")}
    assert "Singular" in graph.table["note"][0]


def test_the_p_value_is_that_of_the_likelihood_ratio():
    def pair(**parameters):
        return Model.from_equations({"x": "-x", "y": "k + c*x - y"}, 1, parameters)

    path = enkbs.simulate(pair(k=0, c=0.3), 100, 0.5, substeps=50)
    full, reduced = (enkbs.fit(pair(k={"guess": 0}, c=c), path) for c in ({"guess": 0.1}, 0))
    found = enkbs.causal_graph(path, full.model).table["p_value"]
    expected = chi2.sf(2 * (full.log_likelihood - reduced.log_likelihood), 1)
    np.testing.assert_allclose(found, [expected, 1], rtol=0.02)


def test_a_library_with_a_hidden_variable(forced):
    search = {"library": ["f", "h", "y", "z"], "constraints": ["y:h = 1", "y:y = -1", "y:f = 0"]}
    graph = enkbs.causal_graph(forced, driven().with_discovery(search), observe=["y", "z"])
    assert links(graph) == {("f", "h"), ("h", "y"), ("y", "z")}
    assert np.isnan(graph.history["p_value"].sel(cause="h", effect="y"))  # a constraint demands it


def test_holm():
    found = holm_adjusted(np.array([0.04, np.nan, 0.01, 0.03]))
    np.testing.assert_allclose(found, [0.06, np.nan, 0.03, 0.06])


def test_the_command_takes_any_headers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = chain(2).set_axis(["=Flow (m3/s)", "2nd $x$"], axis=1)
    record.assign(site="A", depth=3, row=range(len(record))).to_csv("obs.csv")
    with pytest.warns(EnkbsWarning, match="Left out.*: site, depth, row"):
        done = CliRunner().invoke(app, "graph obs.csv -o links.csv --plot links.png")
    assert "1 link(s) among 2 ordered pairs" in done.output
    table = pd.read_csv("links.csv")
    assert ",".join(table) == (
        "cause,effect,present,p_value,mean_aci,mean_cir,sign,lag,same_step,test,doubt,note"
    )
    assert table.values[:, :3].tolist() == [["Flow", "_2nd_x", True], ["_2nd_x", "Flow", False]]
    assert enkbs.load_model("links.yaml").variables == ("Flow", "_2nd_x")

    line = ["graph", "obs.csv", "-o", "links.nc", "--column", "b=2nd $x$"]
    CliRunner().invoke(app, [*line, "--observe", "b", "--observe", "=Flow"], catch_exceptions=False)
    saved = enkbs.read_artifact("links.nc")
    assert saved["aci"].dims == saved["cir"].dims == ("time", "cause", "effect")
    assert enkbs.plot(saved).axes[1].get_title("left").startswith("Flow → b")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: r[["x1"]], {}, "at least two series"),
        (lambda r: r.assign(x2=32 - 1.8 * r["x1"]), {}, "one series in two units"),
        (lambda r: r[:5], {}, "at least 10 values"),
        (lambda r: r.assign(x2=["oops", *r["x2"][1:]]), {}, "'oops' is not a number"),
        (lambda r: r, {"log": True}, "values are all above 0"),
        (lambda r: r, {"model": "linear", "log": True}, "without a model"),
        (lambda r: r, {"level": 1}, "between 0 and 1"),
        (lambda r: r, {"season": 0.9}, "longer than two of the record's steps"),
        (lambda r: r, {"season": "1 year"}, "needs a time_unit"),
        (lambda r: r, {"model": "linear", "trend": True}, "in the model's equations"),
    ],
)
def test_mistakes_are_named(change, options, message):
    with pytest.raises(InputError, match=message):
        enkbs.causal_graph(change(chain(2, 60)), **options)


def test_the_noisy_chain(shared):
    graph = enkbs.causal_graph(shared / "cases/causes/noisy_chain/obs.csv")
    assert links(graph) == {("a", "b"), ("b", "c")}


def test_the_thermocline_and_the_temperature_drive_each_other():
    graph = enkbs.causal_graph(ROOT / "examples/enso_monthly.csv")
    assert links(graph) >= {("h_W", "T_E"), ("T_E", "h_W")}
