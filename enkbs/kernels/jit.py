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
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding
import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, InTreeCacheLocator
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from platformdirs import user_cache_path

from enkbs.base.digest import PACKAGE, source_digest, source_has_changed
from enkbs.kernels.linking import KernelCompiler, VectorisingCompiler, helper

F = TypeVar("F", bound=Callable[..., Any])
UNCACHED = "uncached"  # in the name of a type whose code no digest covers
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "nogil": True}


class _DigestLocator(InTreeCacheLocator):
    """It keeps a function's entries in a folder named after its source and all that it imports.

    Setting Numba's `CACHE_DIR` would not do, since threads define kernels at the same time.
    """

    def get_cache_path(self) -> str:
        digest = source_digest(Path(self._py_file))
        return f"{cache_root()}/{digest}/{self.get_suitable_cache_subpath(self._py_file)}"


class _DigestEntries(CompileResultCacheImpl):
    _locator_classes = (_DigestLocator,)

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # NUMBA_CACHE_LOCATOR_CLASSES may have chosen a folder that no digest names.
        self._locator = _DigestLocator(function, function.__code__.co_filename)


class _ForgivingCache(FunctionCache):
    """A damaged entry is compiled again, and one that cannot be saved is done without."""

    _impl_class = _DigestEntries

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


def _attach_cache(compiled: Any, function: Callable[..., Any]) -> Path | None:
    """Give a compiled function its cache and return the folder, if there is one to write in."""
    if cache_root() is None or not Path(function.__code__.co_filename).is_file():
        return None
    try:
        compiled._cache = _ForgivingCache(function)
    except RuntimeError:  # Numba could not write in the folder
        _warn_of_no_cache()
        return None
    return Path(compiled._cache.cache_path)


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
    """Compiling makes many small objects, and little garbage.

    The collector is the whole process's, so threads take turns here, as they do to compile.
    """
    with global_compiler_lock:
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


def kernel(function: F) -> F:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    return _compiled(function, KernelCompiler)


def vectorised_kernel(function: F) -> F:
    """Compile a kernel with long loops over plain numbers, which LLVM is to vectorise."""
    return _compiled(function, VectorisingCompiler)


def _compiled(function: F, compiler: type[KernelCompiler]) -> F:
    compiled = numba.njit(function, pipeline_class=compiler, **_OPTIONS)
    folder = _attach_cache(compiled, function)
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
    kinds = signature.args, signature.return_type
    compiled = CFunc(function, kinds, {}, {"error_model": "numpy"})
    is_ours = Path(function.__code__.co_filename).resolve().is_relative_to(PACKAGE)
    with _compile_lock(_attach_cache(compiled, function) if is_ours else None, function.__name__):
        compiled.compile()
    return compiled
