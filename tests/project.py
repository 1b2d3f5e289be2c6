"""Run the workflow in a folder of its own, and compare what two runs leave."""

import re
import subprocess
import sys
from collections import Counter

import xarray as xr
import yaml
from conftest import ROOT

QUICK = ROOT / "workflow/quick.yaml"
RESULTS = "results-quick"


def command(folder, *arguments, home=ROOT, changes=None, cores=2):
    (folder / "changes.yaml").write_text(
        changes if isinstance(changes, str) else yaml.safe_dump(changes or {})
    )
    files = ["--snakefile", home / "Snakefile", "--configfile", QUICK, "changes.yaml"]
    return [sys.executable, "-m", "snakemake", *arguments, *files, "--cores", str(cores)]


def snakemake(folder, *arguments, fails=False, env=None, **options):
    line = command(folder, *arguments, **options)
    done = subprocess.run(
        line,
        cwd=folder,
        env=env,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        timeout=1500,
    )
    assert bool(done.returncode) == fails, done.stdout[-5000:]
    return done.stdout


def jobs(output):
    """How many jobs of each rule ran, or would run."""
    return Counter(re.findall(r"^ *(?:local)?rule (\w+):", output, re.MULTILINE))


def assert_same_results(folder, clean):
    """Every artifact, table and figure of the clean run, the first two to the bit."""
    paths = [
        path
        for path in (clean / RESULTS).rglob("*")
        if path.is_file() and path.suffix not in (".log", ".html")
    ]
    assert len(paths) > 50
    for path in paths:
        other = folder / path.relative_to(clean)
        if path.suffix != ".nc":
            assert other.read_bytes() == path.read_bytes(), other
        elif other.exists() or "through" not in path.name:  # block ends may differ
            xr.testing.assert_identical(xr.load_dataset(other), xr.load_dataset(path))
