"""The kernels of the conditional-Gaussian filter, smoother and sampler.

They hold for f = a0 + a1 x and h = A0 + A1 x, with coefficients that depend on (y, t). Matrices
arrive in full, never as diagonals. Each kernel returns the point at which it failed, or -1.
"""

import math

from enkbs.assimilation.continuous.coefficients import linearise
from enkbs.assimilation.continuous.system import System, at_step
from enkbs.base.arrays import Floats
from enkbs.kernels.dense import assign, multiply, sandwich, solve_definite
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.jit import inline
from enkbs.models.fields import Call


@inline
def _affine(coefficients: Floats, row: int, x: Floats) -> float:
    value = coefficients[row, 0]
    for j in range(x.size):
        value += coefficients[row, j + 1] * x[j]
    return value


@inline
def _are_valid_moments(mean: Floats, covariance: Floats) -> bool:
    valid = True
    for i in range(mean.size):
        valid &= math.isfinite(mean[i]) and 0 <= covariance[i, i] < math.inf
    return valid


@interruptible
def kalman_bucy(
    watch: Watch,
    drift: Call,
    system: System,
    work: Floats,
    cross: Floats,
    mean: Floats,
    covariance: Floats,
    innovations: Floats,
) -> int:
    """With G = R A1ᵀ Γ⁻¹:

    μ ← μ + (a0 + a1 μ) τ + G (Δy − (A0 + A1 μ) τ)
    R ← R + (a1 R + R a1ᵀ + Σ − G A1 R) τ
    """
    hidden = system.hidden
    observed = system.observed
    a = work[1]
    size = hidden.size
    response = cross[0]  # R A1ᵀ
    gain = cross[1]  # G
    for k in range(system.time.size - 1):
        if watch.interrupted(work.size):
            break
        linearise(drift, system, work, k)
        tau = system.time[k + 1] - system.time[k]
        mu = mean[k]
        r = covariance[k]
        sigma = at_step(system.hidden_covariance, k)
        precision = at_step(system.precision, k)
        for i in range(size):
            mean[k + 1, i] = mu[i] + tau * _affine(a, hidden[i], mu)
            for j in range(observed.size):
                response[i, j] = 0.0
                for n in range(size):
                    response[i, j] += r[i, n] * a[observed[j], n + 1]
        multiply(gain, response, precision)
        for j in range(observed.size):
            residual = system.values[k + 1, j] - system.values[k, j]
            residual -= tau * _affine(a, observed[j], mu)
            variance = 0.0
            for i in range(size):
                mean[k + 1, i] += gain[i, j] * residual
                variance += a[observed[j], i + 1] * response[i, j]
            scale = math.sqrt(tau / precision[j, j] + tau**2 * variance)
            innovations[k, j] = residual / scale if precision[j, j] > 0 else math.nan
        for i in range(size):
            for n in range(i + 1):
                rate = sigma[i, n]
                for j in range(size):
                    rate += a[hidden[i], j + 1] * r[j, n] + r[i, j] * a[hidden[n], j + 1]
                for j in range(observed.size):
                    rate -= gain[i, j] * response[n, j]
                covariance[k + 1, i, n] = covariance[k + 1, n, i] = r[i, n] + tau * rate
        if not _are_valid_moments(mean[k + 1], covariance[k + 1]):
            return k + 1
    return -1


@interruptible
def rauch_tung_striebel(
    watch: Watch,
    drift: Call,
    system: System,
    work: Floats,
    squares: Floats,
    mean: Floats,
    covariance: Floats,
    gains: Floats,
) -> int:
    """Turn the filter's moments into the smoother's. With Φ = I + τ a1:

    S = Φ R Φᵀ + τ Σ,   J = R Φᵀ S⁻¹
    μˢ_k = μ + J (μˢ_{k+1} − τ a0 − Φ μ),   Rˢ_k = R + J (Rˢ_{k+1} − S) Jᵀ
    """
    hidden = system.hidden
    size = system.hidden.size
    a = work[1]
    phi, forecast, change, spare = squares[0], squares[1], squares[2], squares[3]
    for k in range(system.time.size - 2, -1, -1):
        if watch.interrupted(work.size):
            break
        linearise(drift, system, work, k)
        tau = system.time[k + 1] - system.time[k]
        sigma = at_step(system.hidden_covariance, k)
        for i in range(size):
            for j in range(size):
                phi[i, j] = tau * a[hidden[i], j + 1]
            phi[i, i] += 1.0
        sandwich(forecast, phi, covariance[k], spare)  # leaves Φ R in `spare`
        for i in range(size):
            for j in range(size):
                forecast[i, j] += tau * sigma[i, j]
                change[i, j] = covariance[k + 1, i, j] - forecast[i, j]
        solve_definite(forecast, spare)
        assign(gains[k], spare.T)
        sandwich(change, gains[k], change, spare)
        for j in range(size):
            spare[0, j] = mean[k + 1, j] - mean[k, j] - tau * _affine(a, hidden[j], mean[k])
        for i in range(size):
            for j in range(size):
                mean[k, i] += gains[k, i, j] * spare[0, j]
                covariance[k, i, j] += change[i, j]
        if not _are_valid_moments(mean[k], covariance[k]):
            return k
    return -1


@interruptible
def sample_backward(
    watch: Watch,
    drift: Call,
    system: System,
    work: Floats,
    squares: Floats,
    mean: Floats,
    covariance: Floats,
    normals: Floats,
    path: Floats,
) -> int:
    """From the last point of `path`, with coefficients at k + 1:

    x_k = x_{k+1} + τ (−a0 − a1 x_{k+1} + Σ R⁻¹ (μ − x_{k+1})) + √τ Σ^½ ξ
    """
    hidden = system.hidden
    size = system.hidden.size
    factor = squares[0]
    pull = squares[1, :, :1]
    for k in range(system.time.size - 2, -1, -1):
        if watch.interrupted(work.size):
            break
        linearise(drift, system, work, k + 1)
        tau = system.time[k + 1] - system.time[k]
        x = path[k + 1]
        sigma = at_step(system.hidden_covariance, k + 1)
        root = at_step(system.hidden_root, k + 1)
        assign(factor, covariance[k + 1])
        for i in range(size):
            pull[i, 0] = mean[k + 1, i] - x[i]
        solve_definite(factor, pull)
        for i in range(size):
            value = x[i] - tau * _affine(work[1], hidden[i], x)
            for j in range(size):
                value += tau * sigma[i, j] * pull[j, 0]
                value += math.sqrt(tau) * root[i, j] * normals[k, j]
            path[k, i] = value
            if not math.isfinite(value):
                return k
    return -1
