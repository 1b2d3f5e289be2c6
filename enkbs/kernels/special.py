"""SciPy's special functions, for compiled code. Their last argument is Cython's own, and is 0.

They are linked by name and not by address, so that the code that calls them can be cached.
"""

import ctypes
from functools import cache
from typing import Any

import llvmlite.binding
from numba import types
from numba.extending import get_cython_function_address

_NAMES: list[str] = []
_CAPSULE_NAME = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)


def _declared(name: str, arguments: int) -> Any:
    _NAMES.append(name)
    signature = types.float64(*[types.float64] * arguments, types.int32)
    return types.ExternalFunction(f"enkbs_{name}", signature)


betainc = _declared("betainc", 3)
betaln = _declared("betaln", 2)
gammainc = _declared("gammainc", 2)
gammaincc = _declared("gammaincc", 2)
log_ndtr = _declared("log_ndtr", 1)
stdtr = _declared("stdtr", 2)


@cache
def link() -> None:
    """Call this before compiling or loading any code that uses them. It imports SciPy."""
    from scipy.special import cython_special

    signature_of = _CAPSULE_NAME(("PyCapsule_GetName", ctypes.pythonapi))
    for key, capsule in cython_special.__pyx_capi__.items():
        name = key.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if name in _NAMES and signature_of(capsule).startswith(b"double (double"):
            address = get_cython_function_address(cython_special.__name__, key)
            llvmlite.binding.add_symbol(f"enkbs_{name}", address)
