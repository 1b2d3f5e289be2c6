"""An option in a message, as the user would write it: a keyword in Python, a flag in a shell."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_FLAGS = {"columns": "column"}
_in_a_shell = False


@contextmanager
def spelt_as_flags() -> Iterator[None]:
    """For the length of a command, in all its threads."""
    global _in_a_shell
    _in_a_shell = True
    try:
        yield
    finally:
        _in_a_shell = False


def option(keyword: str, value: Any = None) -> str:
    if not _in_a_shell:
        return f"`{keyword}`" if value is None else f"`{keyword}={value!r}`"
    flag = "--" + _FLAGS.get(keyword, keyword).replace("_", "-")
    if value is None or value is True:
        return flag
    if isinstance(value, dict):
        return " ".join(f"{flag} {name}={one}" for name, one in value.items())
    return f"{flag} {','.join(value) if isinstance(value, list) else value}"
