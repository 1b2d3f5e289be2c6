"""What the commands share: checking destinations, writing results and showing progress."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from enkbs.errors import InputError, listing

DATA = (".nc", ".nc4", ".netcdf", ".csv")
MODELS = (".yaml", ".yml")
PICTURES = (".png", ".pdf", ".svg")


def check_outputs(
    inputs: Sequence[str | Path], *outputs: tuple[Path | None, Sequence[str]]
) -> None:
    """Refuse, before any work, a destination of the wrong kind or one that would destroy a file."""
    from enkbs.base.user_code import model_files

    others = [Path(path) for path in inputs]
    for model in [one for one in others if one.suffix.lower() in MODELS]:
        others += model_files(str(model))  # it may name files of initial fields
    for path, suffixes in outputs:
        if path is None:
            continue
        if path.suffix.lower() not in suffixes:
            raise InputError(f"{path} must end in one of {listing(suffixes)}.")
        if path.is_dir():
            raise InputError(f"{path} is a folder.")
        for other in others:
            linked = path.exists() and other.exists() and path.samefile(other)
            if linked or path.resolve() == other.resolve():
                raise InputError(f"Writing {path} would overwrite {other}. Choose another name.")
        others.append(path)


def write_result(result: Any, path: Path | None, picture: Path | None = None) -> None:
    from enkbs.io.artifacts import write_artifact

    if path:
        write_artifact(result, path)
    if picture:
        from enkbs.plots.results import plot

        plot(result, picture)


def wrote(*paths: Path | None) -> str:
    *others, last = (str(path) for path in paths if path)
    return f"Wrote {', '.join(others)} and {last}" if others else f"Wrote {last}"


def pairs(flag: str, texts: Sequence[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals or name in found:
            raise InputError(f"--{flag} takes NAME=VALUE, once for each name, not {text!r}.")
        found[name] = value
    return found
