"""Studies of several records and models, from the file to the tables and the report."""

import re
import shutil
from collections import Counter

import pandas as pd
import pytest
import yaml
from conftest import ROOT
from project import RESULTS, jobs, snakemake

import enkbs

pytestmark = pytest.mark.slow


def tables(folder, study):
    paths = (folder / RESULTS / "studies" / study).glob("*.csv")
    return {path.stem: pd.read_csv(path) for path in paths}


def test_the_example_says_which_model_predicts_better(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    snakemake(tmp_path, "studies", changes=(ROOT / "examples/study.yaml").read_text())
    found = tables(tmp_path, "enso")
    assert found["ranking"][["model", "verdict"]].values.tolist() == [
        ["inertia", "lowest CRPS"],
        ["relaxation", "worse"],
    ]
    assert set(found["warnings"]["model"]) == {"relaxation"}

    given = ROOT / "examples/inertia.yaml", ROOT / "examples/enso_monthly.csv"
    direct = {
        "parameters": enkbs.table(enkbs.fit(*given, columns={"x": "h_W"})),
        "scores": enkbs.verify(*given, columns={"x": "h_W"}, lead=[1, 3], from_="2000-01-01").table,
    }
    for name, expected in direct.items():
        own = found[name].query("model == 'inertia' and `columns.x` == 'h_W'")
        own = own.rename(columns={"predictor": "method"})[expected.columns].reset_index(drop=True)
        pd.testing.assert_frame_equal(own, expected, check_dtype=False)

    page = (tmp_path / RESULTS / "studies/enso/report.html").read_text()
    assert "The model inertia predicts better than the model relaxation." in page
    assert [link[:10] for link in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:image"] * 18


def test_runs_with_several_swept_keys_can_be_sent_to_a_cluster(tmp_path):
    """The executor hands each job's wildcards to a new Snakemake, as it does for a node."""
    study = {"model": "dyad", "simulate": {"duration": 1, "dt": 0.01}, "observe": "u"}
    studies = {"one": study, "three": study | {"parameters": {"c": [1]}, "members": 10, "seed": 1}}
    executor = "--executor", "cluster-generic", "--cluster-generic-submit-cmd", "bash"
    snakemake(tmp_path, "studies", *executor, "--jobs", "2", changes={"studies": studies})
    for name in studies:
        assert tables(tmp_path, name)["summary"]["smoother_rmse"][0] > 0


def test_the_yaml_of_the_example_is_that_of_the_manual():
    shown = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/studies.md").read_text(), re.DOTALL)[1]
    assert yaml.safe_load(shown) == yaml.safe_load((ROOT / "examples/study.yaml").read_text())


def test_a_bad_station_fails_alone_and_a_new_one_runs_only_its_own_jobs(tmp_path):
    nile = pd.read_csv(ROOT / "examples/nile.csv", comment="#")
    (data := tmp_path / "data").mkdir()
    nile.to_csv(data / "a.csv", index=False)
    (data / "=<b>.csv").write_text("year,rain\n1,2\n2,3\n")
    study = {"model": str(ROOT / "examples/nile.yaml"), "observations": "data/*.csv"}
    changes = {"studies": {"rivers": study | {"steps": ["fit", "smooth"]}}}
    folder = tmp_path / RESULTS / "studies/rivers"

    for _ in range(2):  # the second run tries the station again, and must not seem to succeed
        said = snakemake(tmp_path, "studies", changes=changes, fails=True)
        assert "2 step(s) of the studies failed" in said
    assert jobs(said)["study_model"] == 1
    found = tables(tmp_path, "rivers")
    assert found["summary"]["status"].tolist() == ["failed", "ok"] * 2
    failed, *good = found["parameters"].to_dict("records")
    assert (failed["observations"], failed["status"]) == ("'=<b>", "failed")
    assert "flow" in failed["message"]
    assert [row["estimate"] for row in good] == pytest.approx([38.3, 122.9], abs=0.1)
    assert {path.parent.name for path in folder.glob("*/*")} == {"observations=a"}
    page = (folder / "report.html").read_text()
    assert "2 of the 4 steps failed" in page
    assert "<b>" not in page

    nile[:60].to_csv(data / "=<b>.csv", index=False)
    one_station = Counter(study_model=1, study_estimates=1, study_figure=2)
    one_station += Counter(study_summary=1, study_report=1, studies=1)
    assert jobs(snakemake(tmp_path, "studies", changes=changes)) == one_station
    nile[40:].to_csv(data / "new.csv", index=False)
    assert jobs(snakemake(tmp_path, "studies", changes=changes)) == one_station
    (data / "a.csv").unlink()
    assert jobs(snakemake(tmp_path, "studies", changes=changes)).total() == 3
    assert set(tables(tmp_path, "rivers")["summary"]["observations"]) == {"'=<b>", "new"}


def test_a_study_resumes_selects_and_sweeps_parameters(tmp_path):
    path = enkbs.table(enkbs.simulate("linear", 60, 0.1, substeps=10))
    path[300:].to_csv(tmp_path / "late.csv", index=False)
    earlier = enkbs.smooth("linear", path[:300], observe=["x2"])
    enkbs.write_artifact(earlier, tmp_path / "early.nc")
    resumed = {"model": "linear", "observations": "late.csv", "observe": "x2"}
    studies = {
        "resumed": resumed | {"resume": "early.nc", "radius": "inf", "quantiles": [0.1, 0.9]},
        "found": {"observations": "late.csv", "steps": "discover", "library": 1}
        | {"select": "likelihood"},
        "coarse": {"model": "linear", "simulate": {"duration": 300, "dt": 1}, "steps": "verify"},
        "twin": {"model": "dyad", "simulate": {"duration": 1, "dt": 0.01}, "observe": "u"}
        | {"parameters": {"c": [1, 2]}},
    }
    snakemake(tmp_path, "studies", changes={"studies": studies})
    folder = tmp_path / RESULTS / "studies"

    expected = enkbs.smooth(
        "linear", path[300:], observe=["x2"], resume=earlier, quantiles=[0.1, 0.9]
    )
    found = pd.read_csv(folder / "resumed/radius=inf/smooth.csv")
    pd.testing.assert_frame_equal(found, enkbs.table(expected), check_dtype=False, rtol=1e-5)
    terms = tables(tmp_path, "found")["parameters"].set_index("parameter")
    assert terms.loc["x2:x2", "lower"] < terms.loc["x2:x2", "estimate"] < 0
    assert terms.loc["x2:noise", "estimate"] > 0
    assert not (terms["lower"][terms.index.str.startswith("error")] < -1).any()
    said = " ".join(tables(tmp_path, "coarse")["warnings"]["message"])
    assert "The simulation, whose options" in said
    assert "are too narrow" in said
    for c in (1, 2):
        truth = enkbs.read_artifact(folder / f"twin/simulation+parameters.c={c}.nc")["state"]
        assert truth.equals(enkbs.simulate(enkbs.dyad(c=c), 1, 0.01)["state"])
