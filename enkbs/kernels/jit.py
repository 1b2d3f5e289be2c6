"""The decorators for compiled code, and the cache behind them.

Compiled functions never allocate: their callers hand them work arrays. That lets us switch off
Numba's reference counting, which would otherwise cost more than a small model's arithmetic.
"""

import gc
import logging
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding
import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys
from platformdirs import user_cache_path

from enkbs.base.digest import PACKAGE, source_digest, source_has_changed
from enkbs.kernels.linking import KernelCompiler, VectorisingCompiler, helper

F = TypeVar("F", bound=Callable[..., Any])
UNCACHED = "uncached"  # in the name of a type whose code no digest covers
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "nogil": True}


class _ForgivingCache(FunctionCache):
    """A damaged entry is compiled again, and one that cannot be saved is done without."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own method would also import all that compiling needs.
        rtsys.initialize(context)
        if not _is_cacheable(signature):
            return None
        try:
            found = self._load_overload(signature, context)
        except Exception:  # unpickling fails in many ways
            with suppress(OSError):
                self.flush()
            found = None
        if found is None:
            _announce_compiling()
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        if _is_cacheable(signature):
            try:
                super().save_overload(signature, result)
            except OSError:
                _warn_of_no_cache()


@cache
def _announce_compiling() -> None:
    """Say so once in a process. Unless the user has set up logging, it goes to standard error."""
    logging.getLogger("enkbs").warning(
        "Compiling for this machine, which can take a minute. Later runs will use the result."
    )


@cache
def _warn_of_no_cache() -> None:
    """Warn once in a process. It is logged, since it casts no doubt on any result."""
    logging.getLogger("enkbs").warning(
        "Compiled code cannot be saved in %s, so every run will compile it again. Set "
        "ENKBS_CACHE_DIR to a folder that can be written.",
        _cache_home(),
    )


def _cache_home() -> Path:
    shared = os.environ.get("NUMBA_CACHE_DIR")
    default = Path(shared) / "enkbs" if shared else user_cache_path("enkbs")
    return Path(os.environ.get("ENKBS_CACHE_DIR") or default)


def _is_cacheable(signature: Any) -> bool:
    """Say whether the cache's key describes the code that this process would compile."""
    return UNCACHED not in str(signature) and not source_has_changed()


@cache
def cache_root() -> Path | None:
    """Return a writable folder outside the install, or None to compile in every process."""
    # The nodes of a cluster share a home folder but not always a processor.
    name = f"{numba.__version__}-{llvmlite.binding.get_host_cpu_name()}"
    root = _cache_home() / (f"{name}-boundscheck" if numba.config.BOUNDSCHECK else name)
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        _warn_of_no_cache()
        return None
    return root


@contextmanager
def _cache_folder(function: Callable[..., Any]) -> Iterator[Path | None]:
    """Point Numba at a folder named after the function's source and all that it imports."""
    root = cache_root()
    before = numba.config.CACHE_DIR
    folder = root and root / source_digest(Path(function.__code__.co_filename))
    try:
        if folder:
            folder.mkdir(exist_ok=True)
    except OSError:
        _warn_of_no_cache()
        folder = None
    numba.config.CACHE_DIR = str(folder or before)
    try:
        yield folder
    finally:
        numba.config.CACHE_DIR = before


@contextmanager
def _compile_lock(folder: Path | None, name: str) -> Iterator[None]:
    """Let one process compile while the others wait for its result, where locks work."""
    with ExitStack() as stack:
        if folder and sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                lock = stack.enter_context((folder / f"{name}.lock").open("w"))
                fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@contextmanager
def _gc_paused() -> Iterator[None]:
    """Compiling makes many small objects, and little garbage."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _attach_cache(compiled: Any, function: Callable[..., Any]) -> None:
    with suppress(RuntimeError, OSError):  # Numba found nowhere to write
        compiled._cache = _ForgivingCache(function)


def kernel(function: F) -> F:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    return _compiled(function, KernelCompiler)


def vectorised_kernel(function: F) -> F:
    """Compile a kernel with long loops over plain numbers, which LLVM is to vectorise."""
    return _compiled(function, VectorisingCompiler)


def _compiled(function: F, compiler: type[KernelCompiler]) -> F:
    with _cache_folder(function) as folder:
        compiled = numba.njit(function, pipeline_class=compiler, **_OPTIONS)
        if folder:
            _attach_cache(compiled, function)
    compile_now = compiled.compile

    def compile_under_lock(signature: Any) -> Any:
        with _compile_lock(folder, function.__name__), _gc_paused():
            return compile_now(signature)

    compiled.compile = compile_under_lock
    return compiled


def inline(function: F) -> F:
    """Compile a function that only kernels call, into its callers."""
    return helper(function, inlined=True)


def routine(function: F) -> F:
    """Compile a function that only kernels call, and that is too long to copy into each."""
    return helper(function, inlined=False)


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function now, to be called through its `address`."""
    own = Path(function.__code__.co_filename).resolve().is_relative_to(PACKAGE)
    cached = _cache_folder(function) if own else nullcontext()
    with cached as folder, _compile_lock(folder, function.__name__):
        kinds = signature.args, signature.return_type
        compiled = CFunc(function, kinds, {}, {"error_model": "numpy"})
        if folder:
            _attach_cache(compiled, function)
        compiled.compile()
        return compiled
