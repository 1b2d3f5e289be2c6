"""Progress and the time left: a bar in a terminal, and occasional lines in a pipe or a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_FIRST_LINE = 15.0  # seconds of work; each later wait is twice as long
_LONGEST_WAIT = 600.0
_HOUR = 3600.0


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    if not sys.stderr.isatty():
        yield Lines(label, 0.0)
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    columns = SpinnerColumn(), *Progress.get_default_columns(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=1)
        lines = Lines(label, _HOUR)

        def show(share: float) -> None:
            bar.update(task, completed=share)
            lines(share)

        yield show


class Lines:
    """Says how long is left, if that is at least `least` seconds."""

    def __init__(
        self, label: str, least: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.label, self.least, self.clock = label, least, clock
        self.last: tuple[float, float] | None = None  # a time and a share
        self.wait = _FIRST_LINE

    def __call__(self, share: float) -> None:
        now = self.clock()
        # The pace is taken from the first report on, since loading and compiling come before it.
        then, before = self.last = self.last or (now, share)
        if now - then < self.wait or not before < share < 1:
            return
        left = (1 - share) * (now - then) / (share - before)
        if left >= self.least:
            print(f"{self.label}: {share:.0%}, about {_rounded(left)} left.", file=sys.stderr)
        self.last, self.wait = (now, share), min(2 * self.wait, _LONGEST_WAIT)


def _rounded(seconds: float) -> str:
    if seconds >= 1.5 * _HOUR:
        return f"{seconds / _HOUR:,.0f} hours"
    return f"{seconds / 60:.0f} minutes" if seconds >= 90 else f"{max(seconds, 2):.0f} seconds"
