"""The exact filter, smoother and sampler of a conditionally Gaussian model."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from enkbs.arrays import Floats
from enkbs.assimilation.gaussian import kalman_bucy, rauch_tung_striebel, sample_backward
from enkbs.assimilation.linearity import coefficient_work, nonlinear_equations
from enkbs.assimilation.problem import Problem, Window
from enkbs.assimilation.recording import Output, Recorder
from enkbs.errors import DivergenceError, InputError, listing
from enkbs.noise.streams import Stream

_MAX_VALUES = 10**9


class Gaussians(NamedTuple):
    mean: Floats  # (time, hidden)
    covariance: Floats  # (time, hidden, hidden)


class ExactFilter:
    """The filter's `moments`, computed on creation, and what follows from them."""

    def __init__(self, problem: Problem) -> None:
        hidden, observed, points = len(problem.hidden), len(problem.observed), problem.steps + 1
        if points * hidden**2 > _MAX_VALUES:
            raise InputError(
                f"The exact method would hold {points * hidden**2:.1e} covariance entries; the "
                f"limit is {_MAX_VALUES:.0e}. Use the ensemble."
            )
        if nonlinear := nonlinear_equations(problem):
            raise InputError(
                f"The exact method needs a conditionally Gaussian model, but the equation of "
                f"{listing(nonlinear)} is not linear in the hidden "
                f"{listing(problem.hidden_names)}. Use the ensemble method, enkbs."
            )
        self.problem, model = problem, problem.model
        window = problem.window(0, problem.steps)
        full = Window(*window[:4], *map(_full, window[4:]))
        self._context = model.drift_call, full, coefficient_work(problem)
        self._squares = np.empty((4, hidden, hidden))
        self.moments = Gaussians(np.empty((points, hidden)), np.empty((points, hidden, hidden)))
        self.moments.mean[0] = model.initial_mean[problem.hidden]
        self.moments.covariance[0] = np.diag(model.initial_std[problem.hidden] ** 2)
        self.innovations = np.empty((problem.steps, observed))
        cross = np.empty((2, hidden, observed))
        failed = kalman_bucy(*self._context, cross, *self.moments, self.innovations)
        self._check("exact filter", failed, self.moments.covariance[failed].diagonal())

    def smooth(self) -> tuple[Gaussians, Floats]:
        """The smoother's moments, and its gain J at every step."""
        smoothed = Gaussians(*(part.copy() for part in self.moments))
        gains = np.empty_like(smoothed.covariance[1:])
        failed = rauch_tung_striebel(*self._context, self._squares, *smoothed, gains)
        self._check("exact smoother", failed, smoothed.covariance[failed].diagonal())
        return smoothed, gains

    def sample(self, stream: Stream) -> Floats:
        """One draw of the hidden path given all the observations."""
        mean, covariance = self.moments
        normals, path = stream.normal(*mean.shape), np.empty_like(mean)
        values, vectors = np.linalg.eigh(covariance[-1])
        path[-1] = mean[-1] + (vectors * np.sqrt(values.clip(0))) @ vectors.T @ normals[-1]
        failed = sample_backward(*self._context, self._squares, *self.moments, normals, path)
        self._check("exact sampler", failed, np.abs(path[failed]))
        return path

    def dataset(self, smoothed: Gaussians | None, output: Output) -> xr.Dataset:
        """The filter's estimates and, if given, the smoother's, named like the ensemble's."""
        result = xr.Dataset()
        for stage, moments in (("filter", self.moments), ("smoother", smoothed)):
            if moments is not None:
                recorder = Recorder(stage, self.problem, output)
                recorder.add(0, moments.mean, moments.covariance.diagonal(axis1=1, axis2=2))
                if stage == "filter":
                    recorder.add_innovations(0, self.innovations)
                result = recorder.dataset({"method": "exact"}, 0).assign(result.data_vars)
        return result

    def _check(self, stage: str, point: int, sizes: Floats) -> None:
        self.problem.model.drift.check()
        if point >= 0:
            name = self.problem.hidden_names[np.argmin((sizes >= 0) & np.isfinite(sizes))]
            remedy = "Use more substeps, and give every hidden variable noise or an initial std."
            raise DivergenceError(stage, float(self.problem.time[point]), name, remedy)


def _full(matrices: Floats) -> Floats:
    return matrices * np.eye(matrices.shape[1]) if matrices.shape[2] == 1 else matrices
