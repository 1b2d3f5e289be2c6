import shlex
import sys
from pathlib import Path

import pytest
import yaml
from hypothesis import settings

import enkbs
from enkbs.cli.commands import main
from enkbs.paper.config import Config

ROOT = Path(__file__).resolve().parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The reference data, which live beside the checkout and are not distributed."""
    folder = ROOT.parent / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("the reference data (../shared) are not here")
    return folder


@pytest.fixture(scope="session")
def paper():
    return Config(**yaml.safe_load((ROOT / "config.yaml").read_text()))


@pytest.fixture(scope="session")
def dyad_path():
    return enkbs.simulate(enkbs.dyad(), 3, 0.002, seed=1)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder; return what it printed, or its error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.formatwarning", None)  # restored afterwards

    def command(line, fails=False):
        monkeypatch.setattr(sys, "argv", ["enkbs", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            main()
        assert bool(stop.value.code) == fails, stop.value.code
        return stop.value.code if fails else capsys.readouterr().out

    return command
