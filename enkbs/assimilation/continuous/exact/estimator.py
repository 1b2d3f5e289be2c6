"""The exact filter, smoother and sampler of a conditionally Gaussian model."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from enkbs.assimilation.algebra.gaussians import Gaussians
from enkbs.assimilation.algebra.passes import Block, Crossing, blocks, linear_walk
from enkbs.assimilation.continuous import advice
from enkbs.assimilation.continuous.coefficients import coefficient_work
from enkbs.assimilation.continuous.exact.kernels import (
    kalman_bucy,
    rauch_tung_striebel,
    sample_backward,
)
from enkbs.assimilation.continuous.split import Split
from enkbs.assimilation.continuous.system import System
from enkbs.assimilation.estimator import Filtered
from enkbs.assimilation.problem.linearity import nonlinear_equations
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output, Recorder
from enkbs.base.arrays import Floats, Integers
from enkbs.base.settings import Settings
from enkbs.errors import DivergenceError, InputError, listing
from enkbs.noise.streams import Stream

_MAX_VALUES = 10**9


class Exact:
    """Its moments at every step are its checkpoints, so nothing is replayed."""

    def __init__(self, problem: Problem, settings: Settings, stream: Stream) -> None:
        self.split = split = Split(problem, settings.substeps)
        self.layout = split.layout
        self.stream = stream
        hidden = len(split.hidden)
        points = split.steps + 1
        if points * hidden**2 > _MAX_VALUES:
            raise InputError(
                f"The exact method would hold {points * hidden**2:.1e} covariance entries; the "
                f"limit is {_MAX_VALUES:.0e}. Use the ensemble."
            )
        if nonlinear := nonlinear_equations(split.problem, split.hidden_names):
            raise InputError(
                f"The exact method needs a conditionally Gaussian model, but the equation of "
                f"{listing(nonlinear)} is not linear in the hidden "
                f"{listing(split.hidden_names)}. Use the ensemble method, enkbs."
            )
        system = split.system(0, split.steps)
        full = System(*system[:4], *map(_expand_diagonals, system[4:]))
        self._context = split.model.drift_call, full, coefficient_work(split)
        self._squares = np.empty((4, hidden, hidden))

    def describe(self) -> dict[str, Any]:
        return {"seed": 0, "settings": json.dumps({"method": "exact"})}

    def values_used(self) -> Integers:
        return self.split.values_used()

    def check_before(self, smoothing: bool) -> None:
        advice.check_record(self.split)

    def check_after(self, filtered: Filtered) -> None:
        advice.check_filter(self.split, filtered.estimates)

    def filter(self, output: Output) -> Filtered:
        moments, innovations = self._kalman_bucy()
        recorder = self._recorder("filter", moments, output)
        recorder.add_innovations(0, innovations)
        checkpoints = {
            "mean": xr.Variable(("checkpoint", "variable"), moments.mean),
            "covariance": xr.Variable(("checkpoint", "variable", "other"), moments.covariance),
        }
        return Filtered(recorder.dataset(self.describe()), checkpoints, 1)

    def smooth(self, filtered: Filtered, output: Output) -> xr.Dataset:
        smoothed, _ = self.smoothed(filtered)
        return self._recorder("smoother", smoothed, output).dataset(self.describe())

    def smoothed(self, filtered: Filtered) -> tuple[Gaussians, Floats]:
        """Return the smoother's moments, and its gain J at every step."""
        smoothed = Gaussians(*(part.copy() for part in _moments(filtered)))
        gains = np.empty_like(smoothed.covariance[1:])
        failed = rauch_tung_striebel(*self._context, self._squares, *smoothed, gains)
        self._check("exact smoother", failed, smoothed.covariance[failed].diagonal())
        return smoothed, gains

    def sample(self, filtered: Filtered | None = None) -> Floats:
        moments, _ = self._kalman_bucy()
        normals = self.stream.normal(*moments.mean.shape)
        path = np.empty_like(moments.mean)
        values, vectors = np.linalg.eigh(moments.covariance[-1])
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        path[-1] = moments.mean[-1] + root @ normals[-1]
        failed = sample_backward(*self._context, self._squares, *moments, normals, path)
        self._check("exact sampler", failed, np.abs(path[failed]))
        return path[self.split.rows]

    def lagged(self, filtered: Filtered, causes: Integers) -> Iterator[Crossing]:
        smoothed, gains = self.smoothed(filtered)
        size = gains.shape[1]
        for start, stop in blocks(0, self.split.steps):
            points = slice(start, stop)
            before = _moments(filtered).during(points)
            after = smoothed.during(points)
            readout = np.tile(np.eye(size)[causes], (stop - start, 1, 1))
            block = Block(start, stop - start, causes, after.marginal(causes))
            walk = linear_walk(before, after, gains[points], readout)
            yield Crossing(block, before.marginal(causes), (size + 1, size), walk)

    def noise_floor(self, filtered: Filtered, causes: Integers) -> float:
        return 0.0

    def _kalman_bucy(self) -> tuple[Gaussians, Floats]:
        """Return the filter's moments and its innovations."""
        split = self.split
        hidden = len(split.hidden)
        points = split.steps + 1
        moments = Gaussians(np.empty((points, hidden)), np.empty((points, hidden, hidden)))
        moments.mean[0] = split.model.initial_mean[split.hidden]
        moments.covariance[0] = np.diag(split.model.initial_std[split.hidden] ** 2)
        innovations = np.empty((split.steps, len(split.observed)))
        cross = np.empty((2, hidden, len(split.observed)))
        failed = kalman_bucy(*self._context, cross, *moments, innovations)
        self._check("exact filter", failed, moments.covariance[failed].diagonal())
        return moments, innovations

    def _recorder(self, stage: str, moments: Gaussians, output: Output) -> Recorder:
        recorder = Recorder(stage, self.layout, output)
        recorder.add(0, moments.mean, moments.covariance.diagonal(axis1=1, axis2=2))
        return recorder

    def _check(self, stage: str, point: int, sizes: Floats) -> None:
        self.split.model.drift.check()
        if point >= 0:
            name = self.split.hidden_names[np.argmin((sizes >= 0) & np.isfinite(sizes))]
            remedy = "Use the default method, which takes any step and needs no noise."
            raise DivergenceError(stage, float(self.split.time[point]), name, remedy)


def _moments(filtered: Filtered) -> Gaussians:
    return Gaussians(*(filtered.checkpoints[name].values for name in Gaussians._fields))


def _expand_diagonals(matrices: Floats) -> Floats:
    return matrices * np.eye(matrices.shape[1]) if matrices.shape[2] == 1 else matrices
