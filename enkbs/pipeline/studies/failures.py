"""A step that fails leaves its message in place of its files, so that the other runs go on.

The tables of the study read these stand-ins. The workflow deletes them as it ends, so that nothing
else takes them for results and the next run tries the step again.
"""

import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from enkbs.errors import DivergenceError, EnkbsError, InputError
from enkbs.io.files import write_text

_HEADING = "This step of the study failed.\n"


def write_failure(message: str, paths: Iterable[str | Path]) -> None:
    for path in paths:
        write_text(_HEADING + message, path)


@contextmanager
def failure_noted(outputs: Iterable[str], tell: Callable[[str], None]) -> Iterator[None]:
    """Write the stand-ins if the block fails, unless the fault is the machine's."""
    try:
        yield
    except (InputError, DivergenceError) as error:
        tell(f"This step failed. {error}")
        write_failure(str(error), outputs)
    except (EnkbsError, MemoryError, OSError):
        raise
    except Exception as error:
        tell(f"This step failed. {traceback.format_exc()}")
        write_failure(f"{type(error).__name__}: {error}", outputs)


def failure_in(path: str | Path) -> str | None:
    """Return the message that stands in for this result, or None if it is a result."""
    with Path(path).open("rb") as file:
        if file.read(len(_HEADING)) != _HEADING.encode():
            return None
        return file.read().decode()


def remove_failures(paths: Iterable[str]) -> dict[str, str]:
    """Delete the stand-ins among these files, and return the message of each."""
    found = {path: text for path in paths if Path(path).is_file() and (text := failure_in(path))}
    for path in found:
        Path(path).unlink()
    return found
