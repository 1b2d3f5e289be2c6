"""An option in a message, as the user would write it: a keyword in Python, a flag in a shell."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_FLAGS = {"columns": "column"}
_in_a_shell = False
_command_options: frozenset[str] | None = None  # None until the running command declares them
_withheld: ContextVar[frozenset[str]] = ContextVar("withheld", default=frozenset())


@contextmanager
def spelt_as_flags() -> Iterator[None]:
    """Spell options as flags for the length of a command, in all its threads."""
    global _in_a_shell, _command_options
    _in_a_shell, _command_options = True, None
    try:
        yield
    finally:
        _in_a_shell, _command_options = False, None


def declare_command_options(names: Iterable[str]) -> None:
    """Record the parameters of the running command, so that no message advises another flag."""
    global _command_options
    _command_options = frozenset(names)


@contextmanager
def without_option(keyword: str) -> Iterator[None]:
    """Mark an option as one that the running Python function does not take."""
    token = _withheld.set(_withheld.get() | {keyword})
    try:
        yield
    finally:
        _withheld.reset(token)


def is_offered(keyword: str) -> bool:
    """Whether the running command or function is known to take this option."""
    if _in_a_shell:
        return _FLAGS.get(keyword, keyword) in (_command_options or ())
    return keyword not in _withheld.get()


def option(keyword: str, value: Any = None) -> str:
    in_python = f"`{keyword}`" if value is None else f"`{keyword}={value!r}`"
    if not _in_a_shell:
        return in_python
    if _command_options is not None and not is_offered(keyword):
        return f"{in_python} (in Python only)"
    flag = "--" + _FLAGS.get(keyword, keyword).rstrip("_").replace("_", "-")
    if value is None or value is True:
        return flag
    if isinstance(value, dict):
        return " ".join(f"{flag} {name}={one}" for name, one in value.items())
    return f"{flag} {','.join(value) if isinstance(value, list) else value}"
