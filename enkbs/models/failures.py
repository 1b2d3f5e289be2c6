"""What Python functions raise under a kernel, which cannot pass an exception on.

Ctrl-C can also strike where no `try` reaches: as ctypes enters a callback, or in a finalizer that
the garbage collector runs. Python would print it and carry on, so a hook catches those.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from types import CodeType
from typing import Any, ClassVar

from enkbs.errors import EnkbsError


@dataclass
class Failures:
    """Those of one field."""

    running: ClassVar["Failures | None"] = None  # called back last, unless its kernel has ended
    raised: list[BaseException] = field(default_factory=list)

    def check(self) -> None:
        Failures.running = None
        if self.raised:
            first = self.raised[0]
            self.raised.clear()
            raise first


def exit_error(request: SystemExit, caller: str) -> EnkbsError:
    """A model that ends the process, perhaps with status 0, would pass for a finished run."""
    shown = "" if request.code is None else repr(request.code)
    error = EnkbsError(
        f"{caller} called sys.exit({shown}), so the run could not finish. A function of "
        "the model must return its result."
    )
    error.__cause__ = request
    return error


@dataclass
class _Rescue:
    usual: Callable[[Any], Any]
    callback: CodeType

    def __call__(self, event: Any, /) -> None:
        trace = event.exc_traceback
        if trace and trace.tb_frame.f_code is self.callback:
            trace.tb_frame.f_locals["failures"].raised.append(event.exc_value)
        elif Failures.running and event.exc_type is KeyboardInterrupt:
            Failures.running.raised.append(event.exc_value)
        else:
            self.usual(event)


def rescue_from(callback: CodeType) -> None:
    """Set the hook. Functions with this code keep their `Failures` under the name `failures`."""
    if not isinstance(sys.unraisablehook, _Rescue):
        sys.unraisablehook = _Rescue(sys.unraisablehook, callback)
