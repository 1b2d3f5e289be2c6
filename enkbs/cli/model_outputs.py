"""The model file that a command writes beside its output, under a name that the user did not give.

It may replace only a file that an earlier run wrote, and that nobody has edited since. So the last
line of every model file that a command writes holds a checksum of the lines before it.
"""

import hashlib
from pathlib import Path
from typing import Any

from enkbs.errors import InputError

_SAME_RUN = 60.0  # seconds between the writing of two files


def write_model(model: Any, path: Path) -> None:
    from enkbs.io.files import write_text
    from enkbs.io.model_files import save_fitted

    save_fitted(model, path)
    text = path.read_text(encoding="utf-8")
    write_text(text + _checksum_line(text), path)


def require_replaceable(path: Path, output: Path) -> None:
    """Refuse to write a model beside this `output` if that would destroy a file of the user's."""
    if path.exists() and not _is_ours(path, output):
        raise InputError(
            f"The model would be written to {path}, beside {output}. But that file exists, and "
            "enkbs did not write it, or it has been edited since. Choose another name for the "
            f"output, or move {path}."
        )


def _is_ours(path: Path, output: Path) -> bool:
    try:
        *lines, last = path.read_text(encoding="utf-8").splitlines(keepends=True)
    except (OSError, ValueError):
        return False
    if last == _checksum_line("".join(lines)):
        return True
    # Earlier releases wrote no checksum. Their files begin alike, and are as old as the output.
    begins_alike = lines[:1] == ["equations:\n"] and "format_version: 1\n" in lines
    begins_alike |= bool(lines) and lines[0].startswith("# The fitted values, for the Python")
    if not (begins_alike and output.exists()) or any("#" in line for line in [*lines[1:], last]):
        return False
    return abs(path.stat().st_mtime - output.stat().st_mtime) < _SAME_RUN


def _checksum_line(text: str) -> str:
    checksum = hashlib.sha256(text.encode()).hexdigest()[:12]
    return (
        f"# Written by enkbs, which replaces this file unasked only if it is unedited: {checksum}\n"
    )
