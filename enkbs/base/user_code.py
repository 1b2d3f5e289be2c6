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


def named_files(content: Mapping[str, Any]) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield each file that the content of a model file names, with the keys that lead to it."""

    def within(entry: Any, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
        if isinstance(entry, Mapping) and len(keys) < 3:
            for key, inner in entry.items():
                yield from within(inner, (*keys, key))
        elif isinstance(entry, str) and entry and len(keys) > 1:
            is_file = keys == ("grid", "like") or keys[2:] == ("samples",)
            if is_file or entry.casefold().endswith(_FIELD_SUFFIXES):
                yield keys, entry

    for section in ("grid", "parameters", "noise", "initial"):
        yield from within(content.get(section), (section,))


def model_files(source: str) -> list[Path]:
    """A model's file and those that it names; for Python, all that it imports from its folder."""
    if not (code := split_code(source)):
        named: list[Path] = []
        # Loading it will say what is wrong.
        with suppress(
            OSError, yaml.YAMLError, LookupError, TypeError, AttributeError, RecursionError
        ):
            content = yaml.load(Path(source).read_bytes().expandtabs(4), yaml.BaseLoader)
            named = [Path(source).parent / name for _, name in named_files(content)]
        return list(dict.fromkeys([Path(source), *named]))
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
