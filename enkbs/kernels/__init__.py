"""Compiled building blocks, and the way that they are compiled.

That way leans on Numba's internals, so it is checked here, before any of them is imported.
"""

import llvmlite
import numba

from enkbs.errors import EnkbsError

# docs/architecture.md says how to raise these.
SUPPORTED = {"numba": "0.68", "llvmlite": "0.50"}


def _check_numba() -> None:
    for package in (numba, llvmlite):
        series = SUPPORTED[package.__name__]
        if not package.__version__.startswith(f"{series}."):
            raise EnkbsError(
                f"enkbs needs {package.__name__} {series}, not {package.__version__}. "
                f'Run: pip install "numba=={SUPPORTED["numba"]}.*"'
            )
    if numba.config.DISABLE_JIT:
        raise EnkbsError(
            "enkbs cannot run with NUMBA_DISABLE_JIT set, because its kernels use vector "
            "instructions that Python lacks. Unset it. To step through the method in a debugger, "
            "use enkbs/assimilation/reference.py; to check indices, NUMBA_BOUNDSCHECK=1."
        )


_check_numba()
