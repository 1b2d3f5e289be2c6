"""The workflow and the examples that come with the package, from a checkout or an install."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from enkbs.base.digest import PACKAGE
from enkbs.errors import InputError
from enkbs.io.files import atomically, write_text
from enkbs.pipeline.config_files import default_files, read_config

HOME = PACKAGE / "_workflow" if (PACKAGE / "_workflow").is_dir() else PACKAGE.parent
SNAKEFILE = HOME / "Snakefile"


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
    status, results = _snakemake(files, ["--cores", str(cores), *rest])
    if results:
        ending = "; open report.html." if (results / "report.html").exists() else "."
        print(f"The results are in {results.resolve()}{ending}")
    return status


def run_studies(
    file: Path, cores: int | None, profile: str | None, arguments: Sequence[str]
) -> int:
    """Run the studies of a file, and return Snakemake's exit status."""
    if not file.is_file():
        raise InputError(f"There is no study file {file}.")
    files, rest = _extract_flag(arguments, "--configfile", "--configfiles")
    files.insert(0, str(file))
    if not read_config(files, {}).get("studies"):
        raise InputError(f"{file} has no study. Put each one under the key `studies`, by its name.")
    options = ["studies", "--keep-going"]
    if profile:
        bundled = HOME / "workflow" / "profiles" / profile
        options += [
            "--profile",
            str(bundled) if bundled.is_dir() and profile.isalpha() else profile,
        ]
    if cores or not profile:  # a profile has its own limit
        options += ["--cores", str(cores or 1)]
    status, results = _snakemake(files, [*options, *rest])
    if results:
        print(f"The results are in {(results / 'studies').resolve()}.")
    return status


def _snakemake(files: Sequence[str], arguments: Sequence[str]) -> tuple[int, Path | None]:
    """Return the exit status, and the folder of the results if they were made."""
    command = [sys.executable, "-m", "snakemake", "--snakefile", str(SNAKEFILE)]
    if files:
        command += ["--configfile", *files]  # Snakemake heeds only the last such flag
    status = subprocess.call([*command, "--rerun-incomplete", *arguments])
    if status or {"-n", "--dry-run", "--dryrun"} & set(arguments):
        return status, None
    settings, _ = _extract_flag(arguments, "--config", "-C")
    given = dict(setting.partition("=")[::2] for setting in settings)
    return status, Path(read_config([*default_files(HOME), *files], given)["results"])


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
