"""Files that earlier releases wrote: they open whole, and their numbers still hold."""

import pytest
import xarray as xr
import yaml
from conftest import ROOT

import enkbs

FOLDER = ROOT / "tests/format1"  # by commit b048dc1
LATER = ROOT / "tests/release_ca55296"


def saved(name):
    return enkbs.read_artifact(FOLDER / f"{name}.nc")


def assert_holds(result, expected):
    xr.testing.assert_allclose(result[list(expected)], expected, rtol=1e-9, atol=1e-12)


def files(suffix):
    paths = sorted([*FOLDER.glob(f"*.{suffix}"), *LATER.glob(f"*.{suffix}")])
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
    found = enkbs.discover(FOLDER / "guess.yaml", saved("simulation"), **options)
    assert_holds(found.history, saved("discovery"))
