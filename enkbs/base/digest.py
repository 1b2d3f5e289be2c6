"""A digest of a source file and of every part of the library that it imports.

Numba's cache looks at one file only, and so misses an edit to an imported module. It is keyed by
this digest instead. The digest follows absolute imports, which is why the package has no relative
ones and keeps its constants in modules.
"""

import hashlib
import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(r"^\s*(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


def _stamps() -> dict[str, tuple[int, int, int]]:
    """When each source file of the library was last changed, and its size."""
    stamps = {}
    for folder, inside, names in os.walk(PACKAGE):
        inside[:] = [name for name in inside if not name.startswith("_")]
        for path in (f"{folder}/{name}" for name in names if name.endswith(".py")):
            with suppress(FileNotFoundError):
                status = os.stat(path)  # noqa: PTH116, which would take three times as long
                stamps[path] = status.st_mtime_ns, status.st_ctime_ns, status.st_size
    return stamps


_AT_IMPORT = _stamps()


def source_has_changed() -> bool:
    """Since `enkbs` was imported. If so, no digest says what code this process has loaded."""
    return _stamps() != _AT_IMPORT


@cache
def _imports(path: Path) -> frozenset[Path]:
    modules = set()
    for origin, names, plain in _IMPORT.findall(path.read_text(encoding="utf-8")):
        modules.add(origin or plain)
        modules.update(f"{origin}.{name}" for name in re.findall(r"\w+", names))
    files = (_file_of(module, path.parents[1]) for module in modules)
    return frozenset(file for file in files if file)


@cache
def _file_of(module: str, root: Path) -> Path | None:
    parts = module.split(".")
    root = PACKAGE.parent if parts[0] == PACKAGE.name else root
    file = root.joinpath(*parts).with_suffix(".py")
    return file if file.is_file() else None


def closure(path: Path, unused: tuple[str, ...] = ()) -> set[Path]:
    """The file and all that it imports, at any depth, from the library or from its own folder.

    Modules with the names in `unused` are left out, with whatever only they import.
    """
    seen = set()
    queue = [path.resolve()]
    while queue:
        if (file := queue.pop()) not in seen and file.stem not in unused:
            seen.add(file)
            queue.extend(_imports(file))
    return seen


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


_source_file_digest = cache(file_digest)  # most files are in the closures of many others


@cache
def source_digest(path: Path) -> str:
    parts = sorted(map(_source_file_digest, closure(path)))
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:16]
