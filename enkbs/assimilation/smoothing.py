"""The ensemble Kalman-Bucy smoother: replay each segment of the filter and walk it back."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from enkbs.arrays import Floats
from enkbs.assimilation.backward import backward, backward_work, measure
from enkbs.assimilation.ensemble import Ensemble, divergence
from enkbs.assimilation.filtering import describe, run_filter
from enkbs.assimilation.forward import Tape
from enkbs.assimilation.problem import Problem, Window
from enkbs.assimilation.recording import Output, Recorder
from enkbs.errors import DivergenceError, InputError, warn
from enkbs.kernels.rows import aligned
from enkbs.kernels.simd import LANES
from enkbs.settings import Settings

_SAMPLE_VALUES = 1 << 24


class Segment(NamedTuple):
    """A stretch of the smoother. Its arrays are reused for the next one."""

    start: int
    window: Window
    tape: Tape
    members: Floats  # (time, hidden, padded member)


def require_full_rank(problem: Problem, settings: Settings) -> None:
    hidden = len(problem.hidden)
    if settings.radius is None and settings.members <= hidden:
        raise InputError(
            f"The smoother inverts the covariance of {hidden} hidden variables, which "
            f"{settings.members} members cannot fill. Use more than {hidden} members (about "
            f"{2 * hidden} to be stable), or a localization radius."
        )


class BackwardPass:
    """The segments of the smoother, from the last to the first, for its first `members`."""

    def __init__(self, ensemble: Ensemble, members: int | None = None) -> None:
        require_full_rank(ensemble.problem, ensemble.settings)
        self.ensemble, self.spread = ensemble, ensemble.spread()
        self.work = backward_work(
            ensemble.problem, self.spread, members or ensemble.settings.members
        )

    def __iter__(self) -> Iterator[Segment]:
        ensemble, problem, work = self.ensemble, self.ensemble.problem, self.work
        segments = ensemble.segments
        if len(ensemble.checkpoints) < len(segments):
            ensemble.run()
        tape = ensemble.blank_tape(segments[0][1], work.state.shape[1], self.spread)
        members = aligned(*tape.members.shape)
        for number, (start, stop) in reversed(list(enumerate(segments))):
            self._replay(number, start, stop, tape)
            if stop == problem.steps:
                work.state[problem.hidden] = tape.members[stop - start]
                end = ensemble.save()
            window = problem.window(start, stop)
            failed = backward(problem.model.drift_call, window, tape, work, members)
            problem.model.drift.check()
            if failed >= 0:
                sizes = np.abs(work.state[problem.hidden]).max(axis=1)
                raise divergence("smoother", problem, start + failed, sizes)
            yield Segment(start, window, tape, members[: stop - start + 1])
        ensemble.restore(end)  # whoever draws next continues after this run
        if work.solver.doubtful:
            warn(
                f"The filter's covariance was not safely positive definite in "
                f"{work.solver.doubtful} of {problem.steps} steps, so the smoother may be "
                "unstable. Use more members or a smaller radius (at most a quarter of a period)."
            )

    def _replay(self, number: int, start: int, stop: int, tape: Tape) -> None:
        ensemble = self.ensemble
        ensemble.restore(ensemble.checkpoints[number])
        ensemble.advance(start, stop, self.spread, tape)
        for saved in ensemble.checkpoints[number + 1 : number + 2]:
            # Loose, since the filter may have run on a processor that rounds differently.
            error = np.abs(ensemble.save().members - saved.members).max(axis=1)
            if (error > 1e-2 * saved.members.std(axis=1) + 1e-9 * abs(saved.members[:, 0])).any():
                raise InputError(
                    "Replaying the filter gave other members. The smoother needs the same model "
                    "and observations as the filter, and a drift that draws no random numbers."
                )

    def moments(self, segment: Segment) -> tuple[Floats, Floats]:
        mean, variance = np.empty((2, *segment.members.shape[:2]))
        measure(segment.members, self.ensemble.settings.members, self.work, mean, variance)
        return mean, variance


def run_smoother(ensemble: Ensemble, filtered: xr.Dataset, output: Output) -> xr.Dataset:
    """`smoother_mean` and `smoother_std` by (time, variable), with the score."""
    recorder = Recorder("smoother", ensemble.problem, output, ensemble.settings.members)
    recorder.diverged_at = float(filtered["filter_diverged_at"])
    if math.isnan(recorder.diverged_at):
        walk = BackwardPass(ensemble)
        try:
            for segment in walk:
                recorder.add(segment.start, *walk.moments(segment), segment.members)
                output.report(1 - segment.start / ensemble.problem.steps)
        except DivergenceError as error:
            recorder.fail(error)
    return recorder.dataset(describe(ensemble), ensemble.stream.seed)


def run_both(ensemble: Ensemble, output: Output) -> xr.Dataset:
    """The filter's and the smoother's estimates together."""
    filtered = run_filter(ensemble, output.part(0, 0.4))
    return filtered.assign(run_smoother(ensemble, filtered, output.part(0.4, 1)).data_vars)


def sample_path(ensemble: Ensemble) -> Floats:
    """One draw of the hidden path given all the observations: the first member's smoother."""
    problem, walk = ensemble.problem, BackwardPass(ensemble, members=1)
    if len(ensemble.checkpoints) == 1:
        # One member's tape is small, so it often holds the whole run and nothing is replayed.
        per_step = 3 * LANES * len(problem.hidden) + len(walk.spread.columns)
        ensemble.segment = max(ensemble.segment, _SAMPLE_VALUES // per_step)
    path = np.empty((problem.steps + 1, len(problem.hidden)))
    for segment in walk:
        path[segment.start : segment.start + len(segment.members)] = segment.members[..., 0]
    return path
