"""Every snippet in the docs runs. The long ones, Snakemake's and make's, run dry."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from scipy.stats import laplace, norm

import enkbs
from enkbs.models.distributions.family import FAMILIES

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def without_numbers(text):
    """Another processor may give other digits, and so other widths."""
    return re.sub(r"[-\d.,\s]+", " ", text)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_snippets(page, tmp_path):
    for name in (
        "Makefile",
        "Snakefile",
        "config.yaml",
        "environment.yml",
        "pyproject.toml",
        "requirements.txt",
    ):
        shutil.copy(ROOT / name, tmp_path)
    for name in ("examples", "scripts", "workflow"):
        shutil.copytree(ROOT / name, tmp_path / name)
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}

    def run(*command, warns=False):
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert ("Warning" in done.stderr) == warns
        assert not (is_compiled_ahead and "Compiling for this machine" in done.stderr)
        return done.stdout

    if is_compiled_ahead := page.name == "README.md":
        env["ENKBS_CACHE_DIR"] = str(tmp_path / "cache")
        run("enkbs", "compile")

    program = printed = ""
    for language, text in BLOCK.findall(page.read_text()):
        if language == "yaml" or re.match(r"# \w+\.py\n", text):
            (tmp_path / text.split()[1]).write_text(text)
        elif language == "python":
            program += text
        elif language == "output":
            assert without_numbers(text) in without_numbers(printed)
        elif language == "sh":
            dry = re.sub(r"\b(snakemake|make|enkbs reproduce) ", r"\1 --dry-run ", text)
            dry = re.sub(r"\benkbs study \S+", r"\g<0> --dry-run", dry)
            printed = run(
                "bash",
                "-ec",
                dry.replace("--dry-run --unlock", "--unlock"),
                warns="# warns" in text,
            )
    run(sys.executable, "-c", program)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


@pytest.mark.slow
def test_the_parts_that_the_architecture_adds_give_the_right_answers(monkeypatch):
    blocks = BLOCK.findall((ROOT / "docs/architecture.md").read_text())
    monkeypatch.chdir(ROOT)
    monkeypatch.setitem(FAMILIES, "laplace", None)  # so that it is taken out again
    page = {"__name__": __name__}
    exec("".join(text for language, text in blocks if language == "python"), page)

    level, model = np.linspace(-5000, 7000, 120_001), page["model"]
    weights = norm.pdf(level, model.initial_mean, model.initial_std)
    weights *= laplace.pdf(1120, level, model.parameters["scatter"])
    mean = np.average(level, weights=weights)
    std = np.average((level - mean) ** 2, weights=weights) ** 0.5
    first = page["result"].isel(time=0, variable=0)
    np.testing.assert_allclose([first["filter_mean"], first["filter_std"]], [mean, std], rtol=0.01)

    decay = enkbs.Model.from_equations(
        {"x": "-x^2", "y": "0"}, [0, 1], initial={"x": {"mean": 1, "std": 0.01}}
    )
    record = enkbs.read_observations(pd.DataFrame({"time": [0, 3], "y": [0, 1]}), decay)
    scheme = page["Robust"](
        page["Problem"](decay, record), page["Settings"](), page["NumpyStream"]()
    )
    scheme.plan = replace(scheme.plan, method=scheme.plan.method._replace(integrator=page["heun"]))
    end = scheme.filter(page["Output"]()).estimates["filter_mean"][-1, 0]
    assert end == pytest.approx(1 / 4, rel=1e-4)
