"""An option in a message, as the user would write it: a keyword in Python, a flag in a shell."""

from typing import Any

_FLAGS = {"columns": "column"}
_in_a_shell = False


def spell_as_flags() -> None:
    """From now on. The command calls this before it imports anything that has a message."""
    global _in_a_shell
    _in_a_shell = True


def option(keyword: str, value: Any = None) -> str:
    if not _in_a_shell:
        return f"`{keyword}`" if value is None else f"`{keyword}={value!r}`"
    flag = "--" + _FLAGS.get(keyword, keyword).replace("_", "-")
    if value is None or value is True:
        return flag
    if isinstance(value, dict):
        return " ".join(f"{flag} {name}={one}" for name, one in value.items())
    return f"{flag} {','.join(value) if isinstance(value, list) else value}"
