"""Gaussians along time, and their relative entropy. Of p against q:

KL(p ‖ q) = ½ (μ_p − μ_q)ᵀ R_q⁻¹ (μ_p − μ_q) + ½ (tr R_q⁻¹R_p − d − ln det R_q⁻¹R_p)
            signal                              dispersion
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.dense import assign, cholesky, cholesky_row, solve_lower
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.jit import inline

_DEPENDENT = 1e-11  # of a variance: what is left of it, if the variables before it determine it


class Gaussians(NamedTuple):
    mean: Floats  # (time, variable)
    covariance: Floats  # (time, variable, variable)

    def during(self, points: slice) -> "Gaussians":
        return Gaussians(self.mean[points], self.covariance[points])

    def marginal(self, rows: Integers) -> "Gaussians":
        return Gaussians(self.mean.take(rows, 1), self.covariance.take(rows, 1).take(rows, 2))


def of_members(members: Floats) -> Gaussians:
    """Return the moments of members that are laid out as (time, variable, member)."""
    mean = members.mean(axis=2)
    anomalies = members - mean[..., None]
    return Gaussians(mean, np.einsum("kim,kjm->kij", anomalies, anomalies) / (members.shape[2] - 1))


def unit_anomalies(members: Floats) -> Floats:
    """Return rows whose products are the members' correlations. A row without spread is 0."""
    anomalies = members - members[:, :1]  # so that equal members give exactly 0
    anomalies -= anomalies.mean(axis=1, keepdims=True)
    return np.asarray(anomalies / np.linalg.norm(anomalies, axis=1, keepdims=True).clip(1e-300))


def entropy_work(size: int) -> Floats:
    return np.empty((3, size, size))


@inline
def _excess(r: float) -> float:
    """r − ln(1 + r). The series is faster, and more accurate, where most lagged passes are."""
    if abs(r) < 0.01:
        tail = 1 / 5 - r * (1 / 6 - r * (1 / 7 - r * (1 / 8)))
        return r * r * (1 / 2 - r * (1 / 3 - r * (1 / 4 - r * tail)))
    return r - math.log1p(r)


@inline
def entropy_parts(p: Gaussians, j: int, q: Gaussians, k: int, work: Floats) -> tuple[float, float]:
    """Signal and dispersion of p[j] against q[k], in the directions where q has any spread."""
    size = p.mean.shape[1]
    if size == 1 and q.covariance[k, 0, 0] == 0:
        return 0.0, 0.0
    if size == 1:
        precision = 1.0 / q.covariance[k, 0, 0]
        shift = p.mean[j, 0] - q.mean[k, 0]
        ratio = (p.covariance[j, 0, 0] - q.covariance[k, 0, 0]) * precision
        return 0.5 * shift * shift * precision, 0.5 * _excess(ratio)
    root = work[0]
    relative = work[1]
    shifts = work[2, :, :1]
    assign(root, q.covariance[k])
    assign(relative, p.covariance[j])
    for i in range(size):
        shifts[i, 0] = p.mean[j, i] - q.mean[k, i]
        cholesky_row(root, i)
        if not root[i, i] ** 2 > _DEPENDENT * q.covariance[k, i, i]:
            _leave_out(root, i)
            _leave_out(relative, i)
            shifts[i, 0] = 0.0
    cholesky(relative)
    for i in range(size):
        for n in range(i + 1, size):
            relative[i, n] = 0.0
    solve_lower(root, shifts)
    solve_lower(root, relative)
    signal = dispersion = 0.0
    for i in range(size):
        signal += shifts[i, 0] ** 2
        dispersion += _excess(relative[i, i] ** 2 - 1.0)
        for n in range(i):
            dispersion += relative[i, n] ** 2
    return 0.5 * signal, 0.5 * dispersion


@inline
def _leave_out(matrix: Floats, i: int) -> None:
    """Make variable i a standard normal that is independent of the rest."""
    for n in range(len(matrix)):
        matrix[i, n] = matrix[n, i] = 0.0
    matrix[i, i] = 1.0


@interruptible
def _relative_entropies(
    watch: Watch, p: Gaussians, q: Gaussians, work: Floats, out: Floats
) -> None:
    for k in range(p.mean.shape[0]):
        if watch.interrupted(work.size):
            return
        out[0, k], out[1, k] = entropy_parts(p, k, q, k, work)


def relative_entropy(p: Gaussians, q: Gaussians) -> Floats:
    """Signal and dispersion, as (2, time)."""
    out = np.empty((2, len(p.mean)))
    _relative_entropies(p, q, entropy_work(p.mean.shape[1]), out)
    return out
