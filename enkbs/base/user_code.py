"""`my_model.py:name`, and the files that a model consists of. Nothing is run here."""

import ast
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

_FIELD_SUFFIXES = ".nc", ".nc4", ".netcdf", ".csv", ".tsv", ".txt", ".xlsx"
_CODE = re.compile(r"(.+\.py)(?::(.*))?", re.DOTALL)


def split_code(source: Any) -> tuple[Path, str] | None:
    """The file and the name, which may be empty; or None for a model of any other kind."""
    match = _CODE.fullmatch(str(source))
    return (Path(match[1]), match[2] or "") if match else None


def initial_files(initial: Mapping[str, Any], folder: Path) -> dict[str, Path]:
    """By variable, the file that a model file's `initial` names as its mean."""
    means = {v: one.get("mean") if isinstance(one, dict) else one for v, one in initial.items()}
    return {
        name: folder / mean
        for name, mean in means.items()
        if isinstance(mean, str) and mean.casefold().endswith(_FIELD_SUFFIXES)
    }


def model_files(source: str) -> list[Path]:
    """A model's file and those that it names; for Python, all that it imports from its folder."""
    if not (code := split_code(source)):
        named: dict[str, Path] = {}
        # Loading it will say what is wrong.
        with suppress(
            OSError, yaml.YAMLError, LookupError, TypeError, AttributeError, RecursionError
        ):
            content = yaml.load(Path(source).read_bytes().expandtabs(4), yaml.BaseLoader)
            named = initial_files(content["initial"], Path(source).parent)
        return [Path(source), *named.values()]
    folder = code[0].parent
    files = [code[0]]
    for file in files:
        for stem in _imported(file, folder):
            candidates = stem.with_name(f"{stem.name}.py"), stem / "__init__.py"
            files += [one for one in candidates if one.is_file() and one not in files]
    return files


def _imported(file: Path, folder: Path) -> Iterator[Path]:
    """Where each module that the file names would be, without a suffix."""
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):  # loading it will say so
        return
    for node in ast.walk(tree):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        level = getattr(node, "level", 0)
        root = file.resolve().parents[level - 1] if level else folder
        for alias in node.names:
            parts = f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(".").split(".")
            for count in range(len(parts)):
                yield root.resolve().joinpath(*parts[: count + 1])
