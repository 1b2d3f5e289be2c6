"""Files that earlier releases wrote: they open whole, and their numbers still hold."""

import pandas as pd
import pytest
import xarray as xr
import yaml
from conftest import ROOT

import enkbs

FOLDER = ROOT / "tests/format1"  # by commit b048dc1
LATER = ROOT / "tests/release_ca55296"
LATEST = ROOT / "tests/release_ffaf2bc"


def saved(name):
    return enkbs.read_artifact(FOLDER / f"{name}.nc")


def assert_holds(result, expected):
    xr.testing.assert_allclose(result[list(expected)], expected, rtol=1e-9, atol=1e-12)


def files(suffix):
    paths = sorted(
        path for folder in (FOLDER, LATER, LATEST) for path in folder.glob(f"*.{suffix}")
    )
    return [pytest.param(path, id=f"{path.parent.name}/{path.name}") for path in paths]


@pytest.mark.parametrize("path", files("nc"))
def test_an_artifact_opens_whole_and_can_be_drawn(path):
    artifact = enkbs.read_artifact(path)
    xr.testing.assert_identical(artifact, xr.load_dataset(path))
    assert enkbs.plot(artifact).axes[0].lines


@pytest.mark.parametrize("path", files("yaml"))
def test_a_model_file_is_written_back_as_it_was(path, tmp_path):
    enkbs.save_model(enkbs.load_model(path), tmp_path / "again.yaml")
    ours, theirs = (tmp_path / "again.yaml").read_text(), path.read_text()
    assert yaml.load(ours, yaml.BaseLoader) == yaml.load(theirs, yaml.BaseLoader)


def test_a_simulation_keeps_every_bit():
    path = enkbs.simulate(enkbs.load_model(FOLDER / "model.yaml"), 0.4, 0.01, 3)
    xr.testing.assert_equal(path, saved("simulation"))


@pytest.mark.parametrize("scheme", ["paper", "deterministic"])
def test_the_papers_schemes_keep_their_numbers(scheme):
    options = {"observe": ["prey"], "members": 12, "seed": 4, "backward": True, "substeps": 2}
    model = FOLDER / "model.yaml"
    result = enkbs.causal_influence(model, saved("simulation"), scheme=scheme, **options)
    assert_holds(result, saved(scheme))


def test_discovery_by_entropy_keeps_its_numbers():
    options = {"observe": ["prey"], "members": 12, "iterations": 2}
    with pytest.warns(enkbs.EnkbsWarning, match="outside the library, which is dropped"):
        found = enkbs.discover(FOLDER / "guess.yaml", saved("simulation"), **options)
    assert_holds(found.history, saved("discovery"))


def test_a_simulation_whose_steps_resolve_its_jumps_keeps_every_bit():
    inputs = pd.DataFrame({"time": [0, 0.5, 2.003], "u": [0, 1, 0.2]})
    path = enkbs.simulate(LATEST / "model.yaml", 6, 0.25, 1, substeps=25, inputs=inputs)
    xr.testing.assert_equal(path, enkbs.read_artifact(LATEST / "simulation.nc"))


@pytest.mark.parametrize(
    ("model", "result"), [("model.yaml", "estimates.nc"), ("stepped.py:model", "stepped.nc")]
)
def test_a_result_of_the_last_release_is_resumed(model, result):
    record = pd.read_csv(LATEST / "record.csv")
    resumed = enkbs.smooth(f"{LATEST}/{model}", record[record["time"] > 4], resume=LATEST / result)
    whole = enkbs.smooth(f"{LATEST}/{model}", record).sel(time=resumed["time"])
    for key in ("filter_mean", "filter_std", "smoother_mean", "smoother_std"):
        assert (abs(resumed[key] - whole[key]) < 0.01 * whole["smoother_std"]).all()
    assert resumed["log_likelihood"] == pytest.approx(float(whole["log_likelihood"]), abs=0.02)
