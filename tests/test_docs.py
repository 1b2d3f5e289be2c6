"""Every snippet in the docs runs. The long ones, Snakemake's and make's, run dry."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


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

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "Warning" not in done.stderr

    program = ""
    for language, text in BLOCK.findall(page.read_text()):
        if language == "yaml":
            (tmp_path / text.split()[1]).write_text(text)
        elif language == "python":
            program += text
        else:
            dry = re.sub(r"\b(snakemake|make|enkbs reproduce) ", r"\1 --dry-run ", text)
            run("bash", "-ec", dry.replace("--dry-run --unlock", "--unlock"))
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
