"""The ensemble Kalman-Bucy filter and smoother behind the estimator protocol."""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from enkbs.assimilation.algebra.passes import Crossing, require_members
from enkbs.assimilation.continuous import advice
from enkbs.assimilation.continuous.bucy.ensemble import Checkpoint, Ensemble
from enkbs.assimilation.continuous.bucy.forward import Moments
from enkbs.assimilation.continuous.bucy.lagged import crossings
from enkbs.assimilation.continuous.bucy.smoothing import (
    BackwardPass,
    require_full_rank,
    sample_path,
)
from enkbs.assimilation.continuous.split import Split
from enkbs.assimilation.estimator import Filtered
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output, Recorder
from enkbs.base.arrays import Floats, Integers
from enkbs.base.settings import Settings
from enkbs.errors import DivergenceError
from enkbs.noise.ensemble import DrawOrder
from enkbs.noise.streams import Stream

_CHECKPOINT_DIMENSIONS = {"members": ("variable", "member"), "streams": ("stream", "word")}


class Bucy:
    """`filter` and `sample` draw from the stream; the other passes replay the filter's draws.

    `shortcut=False` steps every member of a lagged pass even where the drift is affine.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        stream: Stream,
        order: DrawOrder | None = None,
        threads: int = 1,
        *,
        segment: int | None = None,
        shortcut: bool = True,
    ) -> None:
        self.split = Split(problem, settings.substeps)
        self.layout = self.split.layout
        self.settings = settings
        self.stream = stream
        self.order = order or DrawOrder()
        self.threads = threads
        self.segment = segment
        self.shortcut = shortcut

    def describe(self) -> dict[str, Any]:
        noise = {"generator": self.stream.name, "draw_order": asdict(self.order)}
        settings = self.settings.model_dump() | noise
        return {"seed": self.stream.seed, "settings": json.dumps(settings)}

    def values_used(self) -> Integers:
        return self.split.values_used()

    def check_before(self, smoothing: bool) -> None:
        if smoothing:
            require_full_rank(self.split, self.settings)
        advice.check_record(self.split)

    def check_after(self, filtered: Filtered) -> None:
        advice.check_filter(self.split, filtered.estimates)

    def filter(self, output: Output) -> Filtered:
        ensemble = self.ensemble()
        recorder = Recorder("filter", self.layout, output, self.settings.members)

        def sink(first: int, moments: Moments, members: Floats) -> None:
            recorder.add(first, moments.mean, moments.variance, members)
            recorder.add_innovations(first, moments.innovation[:-1])
            output.report((first + len(moments.mean) - 1) / self.split.steps)

        tape = None
        try:
            with_members = output.keep_members or recorder.verifying
            tape = ensemble.run(sink, with_members, output.smoothing and not self.segment)
        except DivergenceError as error:
            recorder.fail(error)
        checkpoints = {}
        for name, dimensions in _CHECKPOINT_DIMENSIONS.items():
            stacked = np.stack([getattr(one, name) for one in ensemble.checkpoints])
            checkpoints[name] = xr.Variable(("checkpoint", *dimensions), stacked)
        return Filtered(recorder.dataset(self.describe()), checkpoints, ensemble.segment, tape)

    def smooth(self, filtered: Filtered, output: Output) -> xr.Dataset:
        recorder = Recorder("smoother", self.layout, output, self.settings.members)
        recorder.diverged_at = float(filtered.estimates["filter_diverged_at"])
        if math.isnan(recorder.diverged_at):
            walk = self._backward(filtered)
            try:
                for segment in walk:
                    recorder.add(segment.start, *walk.moments(segment), segment.members)
                    output.report(1 - segment.start / self.split.steps)
            except DivergenceError as error:
                recorder.fail(error)
        return recorder.dataset(self.describe())

    def sample(self, filtered: Filtered | None = None) -> Floats:
        return sample_path(self.ensemble())[self.split.rows]

    def lagged(self, filtered: Filtered, causes: Integers) -> Iterator[Crossing]:
        require_members(self.settings.members, len(causes))
        return crossings(self._backward(filtered), causes, self.shortcut)

    def noise_floor(self, filtered: Filtered, causes: Integers) -> float:
        return sampling_floor(self.settings.members, len(causes))

    def ensemble(self) -> Ensemble:
        """Draw new members at the start of the record."""
        given = self.split, self.settings, self.stream, self.order, self.threads
        return Ensemble(*given, self.segment)

    def _backward(self, filtered: Filtered) -> BackwardPass:
        arrays = (filtered.checkpoints[name].values for name in _CHECKPOINT_DIMENSIONS)
        checkpoints = [Checkpoint(*parts) for parts in zip(*arrays, strict=True)]
        given = self.split, self.settings, self.stream.twin(), self.order, self.threads
        ensemble = Ensemble(*given, filtered.segment, checkpoints)
        return BackwardPass(ensemble, recorded=filtered.details)


def sampling_floor(members: int, causes: int) -> float:
    """Return the expected relative entropy between two independent ensembles from one Gaussian.

    It follows from the mean of the inverse Wishart distribution, which needs members > causes + 2.
    """
    if members <= causes + 2:
        return math.inf
    inverse = (members - 1) / (members - causes - 2)
    return 0.5 * causes * (inverse * (1 + 2 / members) - 1)
