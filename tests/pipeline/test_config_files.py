"""A config means what it says."""

import pytest
from conftest import ROOT

from enkbs import InputError
from enkbs.base.settings import checked
from enkbs.paper.config import Config
from enkbs.pipeline.config_files import read_config


def read(text, folder):
    (folder / "mine.yaml").write_text(text)
    return checked(Config, read_config([ROOT / "config.yaml", folder / "mine.yaml"], {}))


def test_names_and_numbers_stay_as_they_were_written(tmp_path):
    study = "{model: dyad, simulate: {duration: 1, dt: 0.1}, observe: [NO, on], members: 010}"
    studies = read(f"studies:\n  2024_01: {study}", tmp_path).studies
    assert list(studies) == ["2024_01"]
    assert list(studies["2024_01"].observe) == ["NO", "on"]
    assert list(studies["2024_01"].members) == [10]


def test_a_repeated_key_is_named_with_its_file_and_line(tmp_path):
    with pytest.raises(InputError, match=r"mine\.yaml, line 3: 'dyad' is given twice"):
        read("dyad:\n  seed: 1\ndyad:\n  dt: 0.01\n", tmp_path)


def test_the_papers_config_reads_as_by_the_rules_of_yaml(paper, tmp_path):
    assert read("", tmp_path) == paper


@pytest.mark.parametrize(
    ("content", "cause"),
    [("results: é".encode("cp1252"), "UTF-8"), (b"dyad:\n\tseed: 1", "line 2")],
)
def test_a_file_that_cannot_be_read_is_named(content, cause, tmp_path):
    (tmp_path / "mine.yaml").write_bytes(content)
    with pytest.raises(InputError, match=rf"(?s)mine\.yaml.*{cause}"):
        read_config([tmp_path / "mine.yaml"], {})
