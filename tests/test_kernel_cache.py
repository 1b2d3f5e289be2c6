"""A cache that cannot be read or written costs time, and nothing else."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
from enkbs.kernels.jit import kernel

@kernel
def twice(x):
    return 2 * x

print(twice(21), sum(twice.stats.cache_hits.values()))
"""
# No file may grow, as on a full disk.
FULL = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\nprint("


def run(folder, program=PROGRAM):
    (folder / "program.py").write_text(program)
    env = os.environ | {"ENKBS_CACHE_DIR": str(folder / "cache")}
    return subprocess.check_output([sys.executable, "program.py"], cwd=folder, env=env).split()


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_truncated_entry_is_compiled_again_and_replaced(suffix, tmp_path):
    assert run(tmp_path) == [b"42", b"0"]
    (entry,) = tmp_path.rglob(f"*twice*.{suffix}")
    os.truncate(entry, 30)
    assert run(tmp_path) == [b"42", b"0"]
    assert run(tmp_path) == [b"42", b"1"]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of files")
def test_a_full_disk_is_done_without(tmp_path):
    assert run(tmp_path, PROGRAM.replace("print(", FULL)) == [b"42", b"0"]
    assert not list(tmp_path.rglob("*twice*.nbc"))
