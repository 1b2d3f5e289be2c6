"""The ensemble Kalman-Bucy smoother: replay each segment of the filter and walk it back."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.continuous.bucy.backward import backward, backward_work, measure
from enkbs.assimilation.continuous.bucy.ensemble import Ensemble, divergence_error
from enkbs.assimilation.continuous.bucy.forward import Tape
from enkbs.assimilation.continuous.bucy.solver import warn_if_doubtful
from enkbs.assimilation.continuous.split import Split
from enkbs.assimilation.continuous.system import System
from enkbs.assimilation.results.checkpoints import from_point, require_same_members
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.kernels.rows import aligned
from enkbs.kernels.simd import LANES

_SAMPLE_VALUES = 1 << 24


class Segment(NamedTuple):
    """A segment of the smoother. Its arrays are reused for the next one."""

    start: int
    system: System
    tape: Tape
    members: Floats  # (time, hidden, padded member)


def require_full_rank(split: Split, settings: Settings) -> None:
    hidden = len(split.hidden)
    if settings.radius is None and settings.members <= hidden:
        raise InputError(
            f"The smoother inverts the covariance of {hidden} hidden variables, which "
            f"{settings.members} members cannot fill. Use more than {hidden} members (about "
            f"{2 * hidden} to be stable), or a localization radius."
        )


class BackwardPass:
    """The segments of the smoother, from the last to the first, for its first `members`.

    Nothing is replayed if the filter has `recorded` a tape of the whole record.
    """

    def __init__(
        self, ensemble: Ensemble, members: int | None = None, recorded: Tape | None = None
    ) -> None:
        require_full_rank(ensemble.split, ensemble.settings)
        self.ensemble = ensemble
        self.recorded = recorded
        self.hidden_taper = ensemble.hidden_taper()
        members = members or ensemble.settings.members
        self.work = backward_work(ensemble.split, self.hidden_taper, members)

    def __iter__(self) -> Iterator[Segment]:
        ensemble = self.ensemble
        split = self.ensemble.split
        work = self.work
        segments = ensemble.segments
        tape = ensemble.blank_tape(segments[0][1], work.state.shape[1], self.hidden_taper)
        members = aligned(*tape.members.shape, make=np.empty)
        for number, (start, stop) in reversed(list(enumerate(segments))):
            if self.recorded:
                tape = from_point(self.recorded, start)
            else:
                self._replay(number, start, stop, tape)
            if stop == split.steps:
                work.state[split.hidden] = tape.members[stop - start]
                end = ensemble.save()
            system = split.system(start, stop)
            failed = backward(split.model.drift_call, system, tape, work, members)
            split.model.drift.check()
            if failed >= 0:
                sizes = np.abs(work.state[split.hidden]).max(axis=1)
                raise divergence_error("smoother", ensemble, start + failed, sizes)
            yield Segment(start, system, tape, members[: stop - start + 1])
        ensemble.restore(end)  # whoever draws next continues after this run
        warn_if_doubtful(work.solver, split.steps)

    def _replay(self, number: int, start: int, stop: int, tape: Tape) -> None:
        ensemble = self.ensemble
        ensemble.restore(ensemble.checkpoints[number])
        ensemble.advance(start, stop, self.hidden_taper, tape)
        for saved in ensemble.checkpoints[number + 1 : number + 2]:
            require_same_members(ensemble.save().members, saved.members)

    def moments(self, segment: Segment) -> tuple[Floats, Floats]:
        mean, variance = np.empty((2, *segment.members.shape[:2]))
        measure(segment.members, self.ensemble.settings.members, self.work, mean, variance)
        return mean, variance


def sample_path(ensemble: Ensemble) -> Floats:
    """Return the first member's smoothed path, from an ensemble that has not yet run."""
    split = ensemble.split
    walk = BackwardPass(ensemble, members=1)
    # One member's tape is small, so it often holds the whole run and nothing is replayed.
    per_step = 3 * LANES * len(split.hidden) + len(walk.hidden_taper.columns)
    ensemble.segment = max(ensemble.segment, _SAMPLE_VALUES // per_step)
    if len(ensemble.segments) > 1:
        ensemble.run()
    path = np.empty((split.steps + 1, len(split.hidden)))
    for segment in walk:
        path[segment.start : segment.start + len(segment.members)] = segment.members[..., 0]
    return path
