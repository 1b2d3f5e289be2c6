"""YAML lets a later key silently replace an earlier one. The library refuses that."""

from typing import Any

from enkbs.errors import InputError


def require_distinct_keys(node: Any) -> None:
    seen = set()
    for key in (key for key, _ in node.value if isinstance(key.value, str)):
        if key.value in seen:
            raise InputError(f"line {key.start_mark.line + 1}: {key.value!r} is given twice.")
        seen.add(key.value)
