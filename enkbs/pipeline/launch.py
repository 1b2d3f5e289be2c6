"""The workflow and the examples that come with the package, from a checkout or an install."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from enkbs.base.digest import PACKAGE
from enkbs.io.files import atomically, write_text
from enkbs.pipeline.config_files import read_config

HOME = PACKAGE / "_workflow" if (PACKAGE / "_workflow").is_dir() else PACKAGE.parent


def reproduce(cores: int, quick: bool, arguments: Sequence[str]) -> int:
    """Run Snakemake in this folder, and return its exit status."""
    own = Path("config.yaml")
    if not own.exists():
        write_text((HOME / "config.yaml").read_text(encoding="utf-8"), own)
        print(
            "Wrote config.yaml. Edit it and run this again to redo only what changes.", flush=True
        )
    files, rest = _extract_flag(arguments, "--configfile", "--configfiles")
    if quick:
        files.insert(0, str(HOME / "workflow" / "quick.yaml"))
    command = [sys.executable, "-m", "snakemake", "--snakefile", str(HOME / "Snakefile")]
    if files:
        command += ["--configfile", *files]  # Snakemake heeds only the last such flag
    status = subprocess.call([*command, "--cores", str(cores), "--rerun-incomplete", *rest])
    if status == 0 and not {"-n", "--dry-run", "--dryrun"} & set(rest):
        settings, _ = _extract_flag(rest, "--config", "-C")
        given = dict(setting.partition("=")[::2] for setting in settings)
        results = Path(read_config([HOME / "config.yaml", own, *files], given)["results"])
        ending = "; open report.html." if (results / "report.html").exists() else "."
        print(f"The results are in {results.resolve()}{ending}")
    return status


def _extract_flag(arguments: Sequence[str], *flags: str) -> tuple[list[str], list[str]]:
    """Split the arguments into the values of a flag that takes several, and the rest."""
    values = []
    rest = []
    in_flag = False
    for argument in arguments:
        flag, equals, value = argument.partition("=")
        if flag in flags:
            values += [value] if equals else []
            in_flag = not equals
        elif in_flag and not argument.startswith("-") and ("." in argument or equals or not values):
            values.append(argument)
        else:
            rest.append(argument)
            in_flag = False
    return values, rest


def copy_examples(folder: Path) -> tuple[int, int]:
    """Return how many files were written, and how many were there already and are left alone."""
    sources = sorted(path for path in (HOME / "examples").iterdir() if path.is_file())
    new = [source for source in sources if not (folder / source.name).exists()]
    for source in new:
        with atomically(folder / source.name) as temporary:
            temporary.write_bytes(source.read_bytes())
    return len(new), len(sources) - len(new)
