"""The fixed-lag smoother, which estimates each time from the record up to `lag` times later.

It keeps only a window of the filter's tape, so its memory does not grow with the record. After each
analysis it goes back through that window, and keeps the estimate of the window's first time.
"""

from collections.abc import Callable
from typing import Any

import xarray as xr

from enkbs.assimilation.estimator import Filtered
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.assimilation.robust.estimator import Robust, Trace
from enkbs.assimilation.robust.filter import Filter, Tape
from enkbs.assimilation.robust.smoothing import Smoother
from enkbs.base.settings import Settings
from enkbs.noise.streams import Stream


class FixedLag(Robust):
    """It smooths while it filters, so `smooth` only hands over what `filter` has found."""

    def __init__(
        self, problem: Problem, settings: Settings, stream: Stream, threads: int, lag: int
    ) -> None:
        super().__init__(problem, settings, stream, threads)
        self.lag = lag
        self.smoothed = xr.Dataset()

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"lag": self.lag}

    def smooth(self, filtered: Filtered, output: Output) -> xr.Dataset:
        return self.smoothed

    def _steps_to_record(self, output: Output) -> int:
        return 0

    def _forward(
        self,
        run: Filter,
        record: Callable[[int, int, Tape], None],
        trace: Trace,
        with_members: bool,
        output: Output,
    ) -> None:
        steps = self.layout.steps
        lag = min(self.lag, steps)
        recorder, predictions = self._recorder("smoother", output), self._predictions(output)
        trace.tape = window = run.blank_tape(lag + 1, with_members, smoothing=True)
        smoother = Smoother(run, self._smooths_members(predictions, output))
        run.begin(window)
        trace.checkpoints.append(run.save())
        for k in range(1, steps + 1):
            if k - 1 == output.end:
                trace.end = run.save()
            if k > lag:
                for array in (*window.estimates[1:], *window.regression.by_point()):
                    array[:-1] = array[1:]
            latest = window.from_point(min(k, lag) - 1)
            run.advance(k - 1, k, latest)
            record(k - 1, k, latest)
            if k >= lag:
                smoothed = smoother.back(k - lag, window)
                # The recorder leaves out the last point of a piece, unless that ends the record.
                points = slice(None if k == steps else 2)
                self._record_smoothed(recorder, predictions, smoothed, points)
        self.smoothed = recorder.dataset(self.describe(), **predictions.arrays("smoother"))
