"""Compiled building blocks, and the way that they are compiled.

Compiling relies on Numba's internals, so its version is checked here, before they are imported.
"""

import numba

from enkbs.errors import EnkbsError

# These pass the kernels' tests; docs/architecture.md says how to add one. Numba chooses llvmlite.
SUPPORTED = ("0.66", "0.67", "0.68")


def _check_numba() -> None:
    if ".".join(numba.__version__.split(".")[:2]) not in SUPPORTED:
        raise EnkbsError(
            f"enkbs needs Numba {SUPPORTED[0]} to {SUPPORTED[-1]}, not {numba.__version__}. "
            f'Run: pip install "numba=={SUPPORTED[-1]}.*"'
        )
    if numba.config.DISABLE_JIT:
        raise EnkbsError(
            "enkbs cannot run with NUMBA_DISABLE_JIT set, because its kernels use vector "
            "instructions that Python lacks. Unset it. To step through the method in a debugger, "
            "use enkbs/assimilation/reference.py; to check indices, NUMBA_BOUNDSCHECK=1."
        )


_check_numba()
