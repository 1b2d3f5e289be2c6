import errno
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from conftest import ROOT

import enkbs
from enkbs import EnkbsError, InputError, load_model

DYAD = """
equations:
  u: (-d_u + c*v)*u + F_u
  v: -d_v*v - c*u^2 + F_v
noise: {u: 0.5, v: 1}
parameters: {d_u: 0.5, d_v: 5e-1, c: 2, F_u: 1, F_v: 0.8}
initial: {u: 0.9, v: {mean: -0.2, std: 0.5}}
"""


@pytest.fixture
def load(tmp_path):
    def from_text(text, encoding="utf-8"):
        (tmp_path / "model.yaml").write_text(text, encoding)
        return load_model(tmp_path / "model.yaml")

    return from_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_model_file_is_the_built_in_model(encoding, load, dyad_path):
    xr.testing.assert_identical(enkbs.simulate(load(DYAD, encoding), 3, 0.002, 1), dyad_path)


def test_yaml_keywords_are_ordinary_names(load):
    model = load("equations: {no: -on*no, y: null}\nnoise: 1\nparameters: {on: 010, 'null': 2}")
    assert model.drift.at(0, np.ones((2, 1)), model.values).ravel().tolist() == [-10, 2]


def test_a_model_is_saved_whole(load, tmp_path):
    extras = "time_unit: days\ncoordinates: {u: [0, 1], v: [2, 3]}\nperiod: [4, 0]\n"
    extras += "discovery: {library: [1, u*v], constraints: energy}"
    model = load(DYAD.replace("u: 0.5, v: 1", "u: 0.5, v: c*u") + extras)
    enkbs.save_model(model, tmp_path / "saved.yaml")
    saved = load_model(tmp_path / "saved.yaml")
    for part in (
        "equations",
        "parameters",
        "noise",
        "initial_mean",
        "initial_std",
        "coordinates",
        "period",
        "time_unit",
        "discovery",
    ):
        np.testing.assert_equal(getattr(saved, part), getattr(model, part))
    assert saved.discovery["library"] == ["1", "u*v"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DYAD.replace("noise", "nosie"), "nosie: unknown key. Did you mean 'noise'"),
        (DYAD.replace("  v:", "  u:"), "line 4: 'u' is given twice"),
        (DYAD.replace("c*v", "k*v"), "equation of u.*'k' is not"),
        (DYAD + "time_unit: fortnight", "time_unit"),
        (DYAD + "format_version: 2", "upgrade"),
        (DYAD + "coordinates: {u: 1}", "differ in v"),
        (DYAD + "discovery: {threshold: -1}", "discovery.threshold"),
        ("equations: {x: [1", "line 1: this is not valid YAML"),
        ("equations: {x: !!python/object/apply:os.getcwd []}\nnoise: 1", "equations.x"),
        ("a: &a [1]\nb: *a", "line 2"),
        ("a: " + "[" * 5000, "nested"),
        ("#" * 2 * 10**6, "limit"),
        ("", "needs the sections"),
    ],
    ids=range(13),
)
def test_a_bad_model_file_is_refused(text, cause, load):
    with pytest.raises(InputError, match=f"(?s)model.yaml.*{cause}"):
        load(text)


def test_an_artifact_opens_plainly_and_is_stamped(dyad_path, tmp_path):
    enkbs.write_artifact(dyad_path, tmp_path / "a.nc")
    opened = xr.load_dataset(tmp_path / "a.nc")
    xr.testing.assert_equal(opened, dyad_path)
    assert opened.attrs == dyad_path.attrs | {
        "format_version": 1,
        "enkbs_version": enkbs.__version__,
    }


def test_a_truncated_or_newer_artifact_names_the_file_and_the_remedy(dyad_path, tmp_path):
    path = tmp_path / "a.nc"
    enkbs.write_artifact(dyad_path, path)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match=r"a\.nc is truncated.*Delete it"):
        enkbs.read_artifact(path)
    dyad_path.assign_attrs(format_version=2).to_netcdf(path)
    with pytest.raises(InputError, match=r"a\.nc has format 2.*Upgrade"):
        enkbs.read_artifact(path)


def test_a_full_disk_leaves_the_old_file_and_no_other(dyad_path, tmp_path, monkeypatch):
    def run_out(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a.nc").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", run_out)
    with pytest.raises(EnkbsError, match=r"a\.nc: No space.*Free some disk"):
        enkbs.write_artifact(dyad_path, tmp_path / "a.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_artifact_is_an_ordinary_cf_file(tmp_path):
    result = enkbs.smooth(ROOT / "examples/nile.yaml", ROOT / "examples/nile.csv")
    enkbs.write_artifact(result, tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as opened:
        opened.createVariable("mine", "f8", ("time",))[:] = 1
        assert opened["time"].units == "year"
        assert "_FillValue" not in opened["time"].ncattrs()
        assert all(opened[name].long_name for name in result.variables)
    assert (enkbs.read_artifact(tmp_path / "a.nc")["mine"] == 1).all()


def test_a_locked_file_is_not_called_damaged(dyad_path, tmp_path):
    enkbs.write_artifact(dyad_path, tmp_path / "a.nc")
    hold = "import netCDF4; held = netCDF4.Dataset('a.nc', 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], cwd=tmp_path, **pipes) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match="locked"):
            enkbs.read_artifact(tmp_path / "a.nc")
        with pytest.raises(InputError, match="locked"):
            enkbs.smooth("dyad", tmp_path / "a.nc")
        other.communicate(b"\n")


def test_a_value_may_be_a_fraction_and_a_tab_is_named(tmp_path):
    path = tmp_path / "model.yaml"
    path.write_text("equations: {z: -beta*z}\nparameters: {beta: 8/3}\nnoise: {z: 1/2}")
    assert enkbs.load_model(path).parameters["beta"] == 8 / 3
    path.write_text("equations:\n  x: -x\n\ty: -y\nnoise: {x: 1}")
    with pytest.raises(InputError, match="Line 3 is indented with a tab"):
        enkbs.load_model(path)
