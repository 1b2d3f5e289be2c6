"""The default number of threads."""

import os

import pytest

import enkbs
from enkbs.api import threads
from enkbs.api.threads import choose_threads


@pytest.fixture(autouse=True)
def six_cores(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(6)), raising=False)
    monkeypatch.setattr(threads, "_CPU_QUOTA", tmp_path / "cpu.max")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


@pytest.mark.parametrize(
    ("variable", "quota", "expected"),
    [
        ("", "max 100000", 6),
        ("2", "", 2),
        ("4,2", "", 4),
        ("64", "", 6),
        ("0", "", 6),
        ("many", "", 6),
        ("", "300000 100000", 3),
        ("", "50000 100000", 1),
    ],
)
def test_the_tightest_limit_counts(monkeypatch, tmp_path, variable, quota, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    (tmp_path / "cpu.max").write_text(quota)
    assert choose_threads(None, [enkbs.dyad()]) == expected


def test_python_code_gets_threads_only_on_request():
    models = [enkbs.dyad(), enkbs.Model.from_function(["x"], lambda x, t: -x, 1, jit=False)]
    assert choose_threads(None, models) == 1
    assert choose_threads(3, models) == 3
    with pytest.raises(enkbs.InputError, match="threads must be at least 1"):
        choose_threads(0, models)
