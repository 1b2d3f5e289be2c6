"""How much memory the machine has, so that work which cannot fit is refused before it starts."""

import math
import os
from contextlib import suppress
from pathlib import Path

from enkbs.errors import InputError

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def machine_memory() -> float:
    """In bytes; infinite where the system does not say."""
    found = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            found.append(int(Path(file).read_text()))
    return min(found)


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (memory := machine_memory()):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB, and this machine has "
            f"{memory / 1e9:,.1f} GB. {remedy}"
        )
