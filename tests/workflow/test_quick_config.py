"""The workflow from end to end, on the quick config."""

import json
import re
import tomllib

import pandas as pd
import pytest
import xarray as xr
import yaml
from conftest import ROOT
from project import RESULTS, jobs, snakemake

from enkbs import InputError
from enkbs.base.digest import closure
from enkbs.base.settings import checked
from enkbs.kernels import SUPPORTED
from enkbs.paper.config import Config
from enkbs.pipeline.config_values import spell

ODD_NAME = "<b>{x} $(touch made) 'a'.yaml"
STUDY = {
    "model": ODD_NAME,
    "simulate": {"duration": 5, "dt": 0.01},
    "observe": "prey",
    "members": [10, 20],
    "forecast": 1,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quick")
    (folder / ODD_NAME).write_text((ROOT / "examples/predator_prey.yaml").read_text())
    snakemake(folder, changes={"studies": {"mine": STUDY}})
    return folder


def table(folder, name):
    return pd.read_csv(folder / RESULTS / f"tables/{name}.csv")


def test_the_tables_have_their_columns(folder):
    headers = {
        "lorenz96_rmse": "inflation,radius,filter_rmse,smoother_rmse",
        "dyad_rmse": "members,filter_rmse,smoother_rmse,exact_filter_rmse,exact_smoother_rmse",
        "dyad_causality": "cause,effect,method,members,filter_rmse,smoother_rmse,"
        "aci_max,aci_mean,cir_max,cir_mean",
        "lorenz84_coefficients": "sampler,equation,term,truth,identified",
    }
    assert {name: ",".join(table(folder, name)) for name in headers} == headers
    assert len(list((folder / RESULTS).glob("tables/table[123]_*"))) == 6


def test_a_diverging_cell_is_nan_and_the_sweep_goes_on(folder):
    good, bad = table(folder, "lorenz96_rmse").itertuples()
    assert 0 < good.smoother_rmse < good.filter_rmse < 1
    assert pd.isna([bad.filter_rmse, bad.smoother_rmse]).all()


def test_the_numbers_are_sound(folder):
    errors = table(folder, "dyad_rmse").iloc[0]
    assert errors["smoother_rmse"] == pytest.approx(errors["exact_smoother_rmse"], rel=0.15)
    found = table(folder, "lorenz84_coefficients").set_index(["sampler", "equation", "term"])
    assert found["truth"]["exact", "y", "x*z"] == -4
    assert found["identified"]["enkbs", "y", "x*z"] < -2
    assert set(table(folder, "verification")["status"]) == {"not comparable"}


def test_the_figures_are_there_in_order(folder):
    for kind in ("png", "pdf"):
        names = sorted(path.name[:5] for path in (folder / RESULTS).glob(f"figures/*.{kind}"))
        assert names == [f"fig{number:02}" for number in range(1, 12)]


def test_every_artifact_says_how_it_was_made(folder):
    for path in (folder / RESULTS).rglob("*.nc"):
        attributes = xr.load_dataset(path).attrs
        assert {"format_version", "enkbs_version", "seed"} <= attributes.keys()
        assert json.loads(attributes["settings"])["job"]


def test_a_study_is_swept(folder):
    summary = pd.read_csv(folder / RESULTS / "studies/mine/summary.csv")
    assert summary["members"].tolist() == [10, 20]
    assert (summary["smoother_rmse"] < 0.5).all()
    estimates = pd.read_csv(folder / RESULTS / "studies/mine/members=10/smooth.csv")
    assert estimates["time"].iloc[-1] == pytest.approx(6)


def test_the_report_stands_alone_and_keeps_text_as_text(folder):
    page = (folder / RESULTS / "report.html").read_text()
    assert page.index("not compared with the 108 printed") < page.index("<img")
    paper, *links = re.findall(r'(?:src|href)="([^"]*)', page)
    assert paper == "https://arxiv.org/abs/2604.25157"
    assert [link[:10] for link in links] == ["data:image"] * 13
    assert "&lt;b&gt;{x} $(touch made)" in page
    assert "<b>" not in page
    assert not (folder / "made").exists()


def test_a_second_run_does_nothing(folder):
    assert not jobs(snakemake(folder, "--dry-run", changes={"studies": {"mine": STUDY}}))


def test_lint_is_clean(tmp_path):
    assert "good condition" in snakemake(tmp_path, "--lint", "text")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lorenz96": {"radius": [3]}}, "lorenz96.radius: unknown key"),
        (
            {"studies": {"a": {"model": "dyad", "observations": "none.csv"}}},
            "studies.a.observations: there is no file 'none.csv'",
        ),
        (
            {"lorenz84": {"discovery": {"constraints": ["y:w = 0"]}}},
            "lorenz84.discovery.constraints",
        ),
    ],
)
def test_a_bad_config_stops_the_run_before_any_job(changes, message, tmp_path):
    assert message in snakemake(tmp_path, changes=changes, fails=True)
    assert not list(tmp_path.glob(f"{RESULTS}/**/*.*"))


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("lorenz69", {}, "Did you mean 'lorenz96'"),
        ("lorenz96.radii", [1, -2], "greater than 0"),
        ("lorenz96.radii", [1, 1.0], "listed twice"),
        ("lorenz96.radii", [], "at least 1"),
        ("lorenz96.inflations", [0.9], "greater than or equal to 1"),
        ("lorenz96.members", 2.5, "integer"),
        ("lorenz96.members", True, "a number"),
        ("lorenz96.score_from", 200, "less than duration"),
        ("lorenz96.dt", 500, "times dt"),
        ("dyad.generator", "octave", "matlab"),
        ("dyad.parameters.c", float("nan"), "finite"),
        ("lorenz84.first_guess.equations.x", "w", "not a variable"),
        ("results", "a{b}", "may hold only"),
        ("studies", {"../up": STUDY}, "name may hold"),
        ("studies", {"a": STUDY | {"dt": 1}}, "a.dt: unknown key. Known: time_column"),
        ("studies", {"simulate": STUDY | {"member": 1}}, "Did you mean 'members'"),
    ],
)
def test_a_bad_value_is_named(key, value, message, paper):
    config = section = paper.model_dump()
    *parents, last = key.split(".")
    for parent in parents:
        section = section[parent]
    section[last] = value
    with pytest.raises(InputError) as caught:
        checked(Config, config)
    assert all(part in str(caught.value) for part in (*key.split("."), message))


def test_numbers_that_arrive_as_text_are_numbers(paper):
    config = paper.model_dump()
    config["lorenz96"] |= {"dt": "5e-4", "members": "10"}
    assert checked(Config, config) == paper
    assert [spell(value) for value in (1.0, 10, 1.0001, 1e22)] == ["1", "10", "1.0001", "1e22"]


def test_the_environments_are_in_step():
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    conda = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    for_tests = {"pip", "pytest", "hypothesis", "distributed"}
    assert set(conda) - for_tests == {*wanted, "python>=3.11"}
    pinned = re.findall(r"^(.+)==", (ROOT / "requirements.txt").read_text().lower(), re.MULTILINE)
    assert {entry.split(">")[0] for entry in wanted} <= set(pinned)
    assert f"numba>={SUPPORTED[0]},<{float(SUPPORTED[-1]) + 0.01:.2f}" in wanted


def test_imports_point_one_way():
    levels = {
        "base": 0,
        "kernels": 0,
        "noise": 1,
        "models": 1,
        "assimilation": 2,
        "io": 2,
        "causality": 3,
        "fitting": 3,
        "resuming": 3,
        "discovery": 4,
        "verification": 4,
        "graph": 5,
        "plots": 6,
        "api": 6,
        "pipeline": 7,
        "paper": 8,
        "experiments": 9,
        "cli": 10,
    }

    def level(path):
        folder, *inside = path.relative_to(ROOT / "enkbs").parts
        return levels[folder] if inside else 0

    for path in (ROOT / "enkbs").glob("*/**/*.py"):
        assert not re.search(
            r"^\s*(from \.|(import|from) snakemake)", path.read_text(), re.MULTILINE
        )
        assert all(level(used) <= level(path) for used in closure(path)), path

    # Two modules are in a cycle if each reaches the other. Imports for type checking count too.
    reached = {path.resolve(): closure(path) for path in (ROOT / "enkbs").rglob("*.py")}
    for path, others in reached.items():
        assert [other for other in others if path in reached[other]] == [path], "an import cycle"
