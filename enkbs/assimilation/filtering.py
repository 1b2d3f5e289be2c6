"""The ensemble Kalman-Bucy filter as a Dataset, and back to an ensemble that can be replayed."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from enkbs.arrays import Floats
from enkbs.assimilation.ensemble import Checkpoint, Ensemble
from enkbs.assimilation.forward import Moments
from enkbs.assimilation.problem import Problem
from enkbs.assimilation.recording import Output, Recorder
from enkbs.errors import DivergenceError
from enkbs.noise.ensemble import DrawOrder
from enkbs.noise.streams import open_stream
from enkbs.settings import Settings

_CHECKPOINT_DIMENSIONS = {
    "members": ("variable", "member"),
    "surprise": ("observed", "memory"),
    "streams": ("stream", "word"),
}


def describe(ensemble: Ensemble) -> dict[str, Any]:
    """The settings that an artifact carries."""
    noise = {"generator": ensemble.stream.name, "draw_order": asdict(ensemble.order)}
    return ensemble.settings.model_dump() | noise


def run_filter(ensemble: Ensemble, output: Output) -> xr.Dataset:
    """`filter_mean` and `filter_std` by (time, variable), with the innovations and the score."""
    recorder = Recorder("filter", ensemble.problem, output, ensemble.settings.members)

    def sink(first: int, moments: Moments, members: Floats) -> None:
        recorder.add(first, moments.mean, moments.variance, members)
        recorder.add_innovations(first, moments.innovation[:-1])
        output.report((first + len(moments.mean) - 1) / ensemble.problem.steps)

    try:
        ensemble.run(sink, output.keep_members or recorder.verifying)
    except DivergenceError as error:
        recorder.fail(error)
    return recorder.dataset(describe(ensemble), ensemble.stream.seed)


def with_checkpoints(filtered: xr.Dataset, ensemble: Ensemble) -> xr.Dataset:
    """The filter's result with all that `resume` needs."""
    stacked = {
        f"checkpoint_{name}": (
            ("checkpoint", *dimensions),
            np.stack([getattr(checkpoint, name) for checkpoint in ensemble.checkpoints]),
        )
        for name, dimensions in _CHECKPOINT_DIMENSIONS.items()
    }
    return filtered.assign(stacked).assign_attrs(segment=ensemble.segment)


def resume(problem: Problem, filtered: xr.Dataset, threads: int = 1) -> Ensemble:
    """The ensemble that made a filter artifact, ready to replay any segment."""
    saved = json.loads(filtered.attrs["settings"])
    settings = Settings(**{name: saved[name] for name in Settings.model_fields})
    stream = open_stream(int(filtered.attrs["seed"]), saved["generator"])
    arrays = (filtered[f"checkpoint_{name}"].values for name in _CHECKPOINT_DIMENSIONS)
    checkpoints = [Checkpoint(*parts) for parts in zip(*arrays, strict=True)]
    order, segment = DrawOrder(**saved["draw_order"]), int(filtered.attrs["segment"])
    return Ensemble(problem, settings, stream, order, threads, segment, checkpoints)
