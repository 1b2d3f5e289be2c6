from pathlib import Path

import pytest
import yaml
from hypothesis import settings

import enkbs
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
