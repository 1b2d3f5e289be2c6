"""Shorten the start and the end of a command, which are most of a short one's time."""

import atexit
import gc
import sys
from collections.abc import Sequence

_ARRAY_LIBRARIES = "dask", "pint"


def collect_garbage_rarely() -> None:
    """Collections during the imports and at the exit would take a third of a short command."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def import_xarray_alone(arguments: Sequence[str]) -> None:
    """Keep xarray from importing dask and pint, only to ask whether an array is one of theirs.

    It asks once, and remembers the answer. A user's own code may give it such arrays, so a command
    that runs some is left as it is.
    """
    if "xarray" in sys.modules or any(".py" in argument for argument in arguments):
        return
    hidden = [name for name in _ARRAY_LIBRARIES if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        import xarray as xr

        xr.DataArray([0.0], {"time": [0.0]}).to_numpy()
    finally:
        for name in hidden:
            del sys.modules[name]
