"""Let a long kernel hear Ctrl-C, and report its progress.

Python handles a signal only while it runs. So a kernel counts its work, and calls back into Python
some tens of times a second. If that raises, the kernel returns, and its caller gets the exception.
"""

import ctypes
import functools
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from enkbs.base.arrays import Floats, Vector
from enkbs.kernels.jit import inline, kernel
from enkbs.kernels.parts import part

P = ParamSpec("P")
R = TypeVar("R")

_PERIOD = 0.02  # seconds between two calls back
_FIRST_BUDGET = 1000.0  # numbers handled; few, since a user's drift can take any time
_FIRST_ALGEBRA_BUDGET = 1e7  # each call back waits for the GIL, which would hold up threads
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int)
_listener: ContextVar[Callable[[], None]] = ContextVar("listener", default=lambda: None)


@intrinsic
def _call_back(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(32)])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [ir.IntType(32)(0)])
        return context.get_dummy_value()

    return types.void(address), emit


@part
class Watch(NamedTuple):
    address: int  # of the callback, which renews the budget unless the kernel is to stop
    budget: Vector  # one number: the work left until then

    @inline
    def interrupted(self, work: int) -> bool:
        """Count `work`, roughly in numbers handled. Return True if the kernel must return."""
        self.budget[0] -= work
        if self.budget[0] < 0:
            _call_back(self.address)
        return self.budget[0] < 0

    @inline
    def call_back(self) -> None:
        """Let the listeners look now. If one raises, `interrupted` says so from then on."""
        _call_back(self.address)


def interruptible(function: Callable[Concatenate[Watch, P], R]) -> Callable[P, R]:
    """Compile a kernel whose first argument is a `Watch`. Its callers leave that out."""
    return _compile_with_watch(function, _FIRST_BUDGET)


def interruptible_algebra(function: Callable[Concatenate[Watch, P], R]) -> Callable[P, R]:
    """Do the same for a kernel that runs no user code, so that its work predicts its time."""
    return _compile_with_watch(function, _FIRST_ALGEBRA_BUDGET)


def for_same_types(function: Callable[..., R]) -> Callable[..., R]:
    """Look up an interruptible kernel's argument types once, as that is most of a short call.

    Every call must have the same types as the first.
    """
    compiled, first = vars(function)["parts"]
    entries: list[Any] = []

    def enter(*arguments: Any) -> Any:
        if not entries:
            entries.append(compiled.compile(tuple(map(compiled.typeof_pyval, arguments))))
        return entries[0](*arguments)

    return _with_watch(enter, first)


def _compile_with_watch(
    function: Callable[Concatenate[Watch, P], R], first: float
) -> Callable[P, R]:
    compiled = kernel(function)
    call = functools.wraps(function)(_with_watch(compiled, first))
    vars(call)["parts"] = compiled, first
    return call


def _with_watch(compiled: Callable[Concatenate[Watch, P], R], first: float) -> Callable[P, R]:
    def call(*arguments: P.args, **keywords: P.kwargs) -> R:
        budget = np.array([first])
        raised: list[BaseException] = []
        renewals = _budget_renewals(budget, raised)
        next(renewals)
        callback = _CALLBACK(renewals.send)
        watch = Watch(ctypes.c_void_p.from_buffer(callback).value or 0, budget)
        result = compiled(watch, *arguments, **keywords)
        if raised:
            raise raised[0]
        return result

    return call


def _budget_renewals(budget: Floats, raised: list[BaseException]) -> Generator[None, int, None]:
    """This is a generator because Ctrl-C would strike a function on entry, before any `try`."""
    allowed = budget[0]
    last = time.perf_counter()
    try:
        while True:
            yield
            _listener.get()()
            now = time.perf_counter()
            done = allowed - max(budget[0], 0.0)
            allowed = max(done * min(_PERIOD / (now - last + 1e-9), 8.0), 1.0)
            budget[0] = allowed
            last = now
    except GeneratorExit:
        return
    except BaseException as error:
        raised.append(error)
        budget[0] = -1.0
    while True:
        yield


@contextmanager
def meanwhile(listener: Callable[[], None]) -> Iterator[None]:
    """Call `listener` now and then while a kernel runs in this thread."""
    outer = _listener.get()

    def both() -> None:
        outer()
        listener()

    token = _listener.set(both)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def thread_map(threads: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a `map` over so many threads, whose kernels stop if the caller leaves early."""
    if threads == 1:
        yield map
        return
    left = Event()

    def check() -> None:
        if left.is_set():
            raise CancelledError

    pool = ThreadPoolExecutor(threads, initializer=_listener.set, initargs=(check,))

    def each(function: Callable[..., Any], *items: Iterable[Any]) -> Iterator[Any]:
        for future in [pool.submit(function, *one) for one in zip(*items, strict=False)]:
            while not wait([future], _PERIOD).done:  # one long wait could miss Ctrl-C
                pass
            yield future.result()

    try:
        yield each
    finally:
        left.set()
        pool.shutdown(cancel_futures=True)
