"""The forward pass of an ensemble, which can be checkpointed and replayed."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.localization import Pattern, compressed, lower_triangle, taper
from enkbs.assimilation.continuous.bucy.forward import Moments, Options, Tape, Work, forward
from enkbs.assimilation.continuous.split import Split
from enkbs.assimilation.results.checkpoints import from_point, points_that_fit, segments
from enkbs.base.arrays import Floats, Integers
from enkbs.base.options import option
from enkbs.base.settings import Settings
from enkbs.errors import DivergenceError, InputError
from enkbs.kernels.rows import aligned, member_mask, pad
from enkbs.kernels.simd import padded
from enkbs.noise.ensemble import DrawOrder, EnsembleNoise, Normals
from enkbs.noise.streams import Stream

_BATCH_VALUES = 1 << 18  # normals per kernel call: enough to hide Python, few enough to be cached
_TAPE_VALUES = 1 << 18  # likewise; the backward pass slows once the tape leaves the cache
_MAX_ENSEMBLE_VALUES = 10**9

Sink = Callable[[int, Moments, Floats], None]  # first point, moments, members if taped


class Checkpoint(NamedTuple):
    members: Floats  # (hidden, member)
    streams: Integers


class Ensemble:
    """The members of a filter, with the noise that drives them. Creating it starts to draw."""

    def __init__(
        self,
        split: Split,
        settings: Settings,
        stream: Stream,
        order: DrawOrder | None = None,
        threads: int = 1,
        segment: int | None = None,
        checkpoints: list[Checkpoint] | None = None,
    ) -> None:
        self.split = split
        self.settings = settings
        self.stream = stream
        self.order = order or DrawOrder()
        self.threads = threads
        model = split.model
        count = settings.members
        size = len(model.variables)
        hidden = len(split.hidden)
        observed = len(split.observed)
        if size * count > _MAX_ENSEMBLE_VALUES:
            raise InputError(f"{count} members of {size} variables pass the limit of 1e9 values.")
        self.cross_taper = taper(model, split.hidden, split.observed, settings.one_radius)
        self.options = Options(
            members=count,
            log_inflation=math.log(settings.inflation),
            inflation_rate=settings.inflation_rate,
            deterministic=settings.scheme == "deterministic",
        )
        self.width = padded(count)
        self.work = Work(
            state=aligned(size, self.width),
            rate=aligned(size, self.width),
            anomalies=aligned(hidden, self.width),
            predicted=aligned(observed, self.width),
            residuals=aligned(observed, self.width),
            gains=np.empty((1, len(self.cross_taper.weights))),
            increments=aligned(hidden, self.width),
            spare=aligned(size, self.width),
            mask=member_mask(count),
        )
        # At least √steps, or the checkpoints would outweigh the tape.
        self.segment = segment or max(
            _TAPE_VALUES // (2 * hidden * self.width), math.isqrt(split.steps)
        )

        if not checkpoints:
            start = model.initial_mean[split.hidden]
            start = start + model.initial_std[split.hidden] * stream.normal(count, hidden)
            self.work.state[split.hidden] = pad(start.T)
        # Checkpoints hold the streams' positions, which then need not be found again.
        steps = 0 if checkpoints else split.steps
        self.noise = EnsembleNoise(stream, self.order, steps, count, hidden, observed)
        self.checkpoints = checkpoints or [self.save()]
        self._batch = min(max(_BATCH_VALUES // self.noise.per_step, 1), split.steps)
        self._space = np.empty((2, self._batch * self.noise.per_step))
        widths = hidden, hidden, observed
        self._moments = Moments(*(np.empty((self._batch + 1, width)) for width in widths))

    @property
    def segments(self) -> list[tuple[int, int]]:
        return segments(self.split.steps, self.segment)

    def save(self) -> Checkpoint:
        members = self.work.state[self.split.hidden, : self.settings.members]
        return Checkpoint(members, self.noise.save())

    def restore(self, checkpoint: Checkpoint) -> None:
        self.work.state[self.split.hidden] = pad(checkpoint.members)
        self.noise.restore(checkpoint.streams)

    def hidden_taper(self) -> Pattern:
        """Return the lower triangle of the localization taper between hidden variables."""
        hidden = self.split.hidden
        return lower_triangle(taper(self.split.model, hidden, hidden, self.settings.one_radius))

    def blank_tape(self, steps: int, width: int, hidden_taper: Pattern) -> Tape:
        shape = steps + 1, len(self.split.hidden), width
        members, increments = (aligned(*shape, make=np.empty) for _ in range(2))
        return Tape(members, increments, np.empty((steps + 1, len(hidden_taper.columns))))

    def run(
        self, sink: Sink | None = None, keep_members: bool = False, smoothing: bool = False
    ) -> Tape | None:
        """Filter from start to end, leaving a checkpoint after each segment.

        Return the whole tape, if it is wanted for `smoothing` and is small.
        """
        hidden_taper = self.hidden_taper() if smoothing else self._no_taper()
        room = points_that_fit(self.blank_tape(0, self.width, hidden_taper))
        whole = smoothing and self.split.steps <= room
        if whole:
            steps = self.split.steps
        else:
            hidden_taper = self._no_taper()
            steps = min(self.segment, self.split.steps) if keep_members else -1
        tape = self.blank_tape(steps, self.width, hidden_taper)
        for start, stop in self.segments:
            rest = from_point(tape, start) if whole else tape
            self.advance(start, stop, hidden_taper, rest, sink)
            self.checkpoints.append(self.save())
        return tape if whole else None

    def _no_taper(self) -> Pattern:
        none = np.zeros(0, int)
        return compressed(none, none, np.zeros(0), len(self.split.hidden))

    def advance(
        self, start: int, stop: int, hidden_taper: Pattern, tape: Tape, sink: Sink | None = None
    ) -> None:
        """Step from point `start` to point `stop`, recording from the beginning of the tape."""
        model = self.split.model
        moments = self._moments
        scheme = self.cross_taper, hidden_taper, self.options
        for first, last, noise in self._batches(start, stop):
            rest = from_point(tape, first - start)
            system = self.split.system(first, last)
            failed = forward(model.drift_call, system, *scheme, *noise, self.work, moments, rest)
            model.drift.check()
            if sink:
                points = last - first + 1 if failed < 0 else failed
                sink(first, Moments(*(part[:points] for part in moments)), rest.members[:points])
            if failed >= 0:
                raise divergence_error("filter", self, first + failed, moments.variance[failed])

    def _batches(self, start: int, stop: int) -> Iterator[tuple[int, int, tuple[Normals, Normals]]]:
        """Yield the steps of each kernel call with their noise. A second thread may draw ahead."""
        firsts = range(start, stop, self._batch)

        def draw(number: int) -> tuple[int, int, tuple[Normals, Normals]]:
            first = firsts[number]
            last = min(firsts[number] + self._batch, stop)
            space = self._space[number % min(self.threads, 2)]
            return first, last, self.noise.draw(last - first, space, not self.options.deterministic)

        if self.threads < 2 or len(firsts) < 2:
            yield from map(draw, range(len(firsts)))
            return
        with ThreadPoolExecutor(1) as pool:
            coming = pool.submit(draw, 0)
            for number in range(1, len(firsts)):
                ready = coming.result()
                coming = pool.submit(draw, number)
                yield ready
            yield coming.result()


def divergence_error(stage: str, ensemble: Ensemble, point: int, sizes: Floats) -> DivergenceError:
    """Describe a point at which some of `sizes`, one for each hidden variable, are not finite."""
    split = ensemble.split
    name = split.hidden_names[np.argmax(np.nan_to_num(np.abs(sizes), nan=np.inf))]
    return DivergenceError(stage, float(split.time[point]), name, remedy(stage, ensemble.settings))


def remedy(stage: str, settings: Settings) -> str:
    ways = ["the default scheme", "more members", "more substeps"]
    if settings.inflation > 1 or settings.inflation_rate > 0:
        ways.append("less inflation")
    if settings.radius is not None:
        ways.append("a smaller radius")
    advice = f"Try {', '.join(ways[:-1])} or {ways[-1]}."
    if stage == "filter":
        return advice
    return (
        f"{advice} This scheme runs the drift backwards, so damping such as -x^3 becomes growth; "
        f"{option('filter_only', True)} still gives its filter."
    )
