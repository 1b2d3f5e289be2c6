"""Compiling: a cache that fails costs time and nothing else, and Numba's switches are heard."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from conftest import ROOT

PROGRAM = """
from enkbs.kernels.jit import kernel

@kernel
def twice(x):
    return 2 * x

print(twice(21), sum(twice.stats.cache_hits.values()))
"""
# No file may grow, as on a full disk.
FULL = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\nprint("


def run(folder, program=PROGRAM, **variables):
    """The words that it prints, but for the notice of compiling."""
    return re.sub(rb"Compiling for .*", b"", output(folder, program, **variables)).split()


def output(folder, program=PROGRAM, **variables):
    (folder / "program.py").write_text(program)
    os.utime(folder / "program.py", (1e9, 1e9))  # before 0.68, Numba keys its cache by this time
    env = os.environ | {"ENKBS_CACHE_DIR": str(folder / "cache")} | variables
    command = [sys.executable, "program.py"]
    return subprocess.check_output(command, cwd=folder, env=env, stderr=subprocess.STDOUT)


def test_only_the_first_run_says_that_it_compiles(tmp_path):
    assert [output(tmp_path).count(b"Compiling") for _ in range(2)] == [1, 0]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_truncated_entry_is_compiled_again_and_replaced(suffix, tmp_path):
    assert run(tmp_path) == [b"42", b"0"]
    (entry,) = tmp_path.rglob(f"*twice*.{suffix}")
    os.truncate(entry, 30)
    assert run(tmp_path) == [b"42", b"0"]
    assert run(tmp_path) == [b"42", b"1"]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of files")
def test_a_full_disk_is_done_without(tmp_path):
    printed = output(tmp_path, PROGRAM.replace("print(", FULL))
    assert printed.split()[-2:] == [b"42", b"0"]
    assert printed.count(b"cannot be saved") == 1
    assert not list(tmp_path.rglob("*twice*.nbc"))


def test_a_cache_that_cannot_be_made_is_named_once(tmp_path):
    (tmp_path / "file").touch()
    program = f"import enkbs.kernels.interfaces, enkbs.models.fields\n{PROGRAM}"
    printed = output(tmp_path, program, ENKBS_CACHE_DIR=str(tmp_path / "file/cache"))
    assert printed.count(f"cannot be saved in {tmp_path / 'file/cache'}".encode()) == 1
    assert printed.split()[-2:] == [b"42", b"0"]


def test_numbas_own_cache_folder_is_used_unless_ours_is_set(tmp_path):
    theirs = {"NUMBA_CACHE_DIR": str(tmp_path / "numba")}
    run(tmp_path, **theirs)
    assert not (tmp_path / "numba").exists()
    assert run(tmp_path, ENKBS_CACHE_DIR="", **theirs) == [b"42", b"0"]
    assert len(list((tmp_path / "numba/enkbs").rglob("*twice*.nbc"))) == 1


IN_THREADS = """
import gc, os, sys
from concurrent.futures import ThreadPoolExecutor
import numba
from enkbs.kernels.jit import kernel

def twice(x):
    return 2 * x

def cache_hits(_):
    assert numba.config.CACHE_DIR == before  # while other threads are defining theirs
    compiled = kernel(twice)
    assert compiled(21) == 42
    return sum(compiled.stats.cache_hits.values())

before = numba.config.CACHE_DIR
sys.setswitchinterval(1e-6)
with ThreadPoolExecutor(8) as pool:
    print(sum(pool.map(cache_hits, range(100))))
print(gc.isenabled(), *sorted(os.listdir()))
"""


def test_threads_that_define_kernels_share_one_cache_and_leave_the_process_as_it_was(tmp_path):
    assert run(tmp_path, IN_THREADS) == b"99 True cache program.py".split()


def test_numbas_choice_of_locators_does_not_move_our_cache(tmp_path):
    """Elsewhere, no digest would key it, and it could outlive an edit."""
    assert run(tmp_path, NUMBA_CACHE_LOCATOR_CLASSES="InTreeCacheLocator") == [b"42", b"0"]
    (entry,) = tmp_path.rglob("*twice*.nbc")
    assert entry.is_relative_to(tmp_path / "cache")


HELPER = """
from enkbs.kernels.jit import inline

@inline
def answer():
    return 1
"""
LATE = """
from enkbs.helper import answer
from enkbs.kernels.jit import kernel

@kernel
def ask():
    return answer()
"""
PULL = """
import pathlib, enkbs.helper
source = pathlib.Path(enkbs.helper.__file__)
source.write_text(source.read_text().replace("return 1", "return 1 + 1"))
"""


def test_a_source_that_changes_under_a_process_leaves_no_old_code_in_the_cache(tmp_path):
    shutil.copytree(ROOT / "enkbs", tmp_path / "enkbs")
    (tmp_path / "enkbs/helper.py").write_text(HELPER)
    (tmp_path / "enkbs/late.py").write_text(LATE)
    ask = "from enkbs.late import ask\nprint(ask())"
    assert run(tmp_path, PULL + ask) == [b"1"]
    assert run(tmp_path, ask) == [b"2"]


OVERRUN = """
import numpy as np
from enkbs.kernels.jit import kernel
from enkbs.kernels.rows import aligned, fill

@kernel
def overrun(rows, whole):
    if whole:
        fill(rows, 2, 1.0)
    else:
        rows[2, 0] = 1.0

for whole in (True, False):
    try:
        overrun(aligned(3, 4)[:2], whole)
        print("unseen")
    except IndexError:
        print("caught")
"""


def test_bounds_are_checked_on_request_whatever_the_cache_holds(tmp_path):
    assert run(tmp_path, OVERRUN, NUMBA_BOUNDSCHECK="0") == [b"unseen"] * 2
    assert run(tmp_path, OVERRUN, NUMBA_BOUNDSCHECK="1") == [b"caught"] * 2


@pytest.mark.parametrize(
    ("before", "message"),
    [
        ("import os; os.environ['NUMBA_DISABLE_JIT'] = '1'", "cannot run with NUMBA_DISABLE_JIT"),
        ("import numba; numba.__version__ = '0.65.0'", "not 0.65.0. Run: pip install"),
    ],
)
def test_a_numba_that_cannot_serve_is_named_by_the_command(before, message, tmp_path):
    program = f"{before}\nimport runpy\nrunpy.run_module('enkbs', run_name='__main__')"
    model, record = ROOT / "examples/nile.yaml", ROOT / "examples/nile.csv"
    command = [sys.executable, "-c", program, "smooth", model, record, "-o", tmp_path / "out.nc"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert message in " ".join(done.stderr.split())
    assert "Traceback" not in done.stderr
