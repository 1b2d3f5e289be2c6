"""The kernel of the EnKBF: the paper's equation 6, in the steps of its equation 9.

For each member, with τ the step, B and W standard normals, and P_xh the covariance of x and h:

    x ← x + τ f(x) + √τ Σ^½ B + (C ∘ P_xh) Γ⁻¹ (Δy − τ h(x) − √τ Γ^½ W)      (9), (12)
    x ← x̄ + δ (x − x̄)                                                       (14)

The deterministic filter has Δy − τ (h(x) + h̄)/2 in the bracket.
"""

import math
from typing import NamedTuple

from enkbs.assimilation.algebra.localization import Pattern
from enkbs.assimilation.continuous.bucy.tapered import add_times, covariances
from enkbs.assimilation.continuous.system import System, at_step, drift_at, on_diagonal
from enkbs.base.arrays import Floats
from enkbs.kernels.centring import centre
from enkbs.kernels.interrupts import Watch, interruptible
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import copy, dot, fetch, transform
from enkbs.kernels.simd import fma, load, packs, store
from enkbs.models.fields import Call
from enkbs.noise.ensemble import Normals, gather


class Options(NamedTuple):
    members: int
    deterministic: bool
    log_inflation: float  # ln δ²
    inflation_rate: float


@part
class Work(NamedTuple):
    """The ensemble and the scratch arrays, as (variable, padded member)."""

    state: Floats  # all variables; the members live in its hidden rows
    rate: Floats  # f and h
    anomalies: Floats  # of x
    predicted: Floats  # anomalies of h
    residuals: Floats
    gains: Floats  # C ∘ P_xh, as (1, entry)
    increments: Floats
    spare: Floats
    mask: Floats


class Moments(NamedTuple):
    """The moments are (time, hidden). The innovation is by step, in standard deviations."""

    mean: Floats
    variance: Floats
    innovation: Floats


class Tape(NamedTuple):
    """What a backward pass needs of each step. It may hold only the first members, or no steps."""

    members: Floats  # (time, hidden, member)
    increments: Floats  # √τ Σ^½ B, (step, hidden, member)
    covariance: Floats  # C ∘ P, (time, entry)


@interruptible
def forward(
    watch: Watch,
    drift: Call,
    system: System,
    cross_taper: Pattern,
    hidden_taper: Pattern,
    options: Options,
    b: Normals,
    w: Normals,
    work: Work,
    moments: Moments,
    tape: Tape,
) -> int:
    """Take all the system's steps. Return the first point that is not finite, or -1."""
    steps = system.time.size - 1
    members = options.members
    inflating = options.log_inflation > 0 or options.inflation_rate > 0
    for k in range(steps + 1):
        if not _measure(system, options, work, moments, k):  # x̄ and x − x̄
            return k
        if len(tape.members):
            _record(system, hidden_taper, options, work, tape, k)
        if k == steps or watch.interrupted(work.state.size):
            break
        tau = system.time[k + 1] - system.time[k]

        drift_at(drift, system, k, work.state, work.rate)  # f and h
        _draw(work.increments, b, system.hidden_root, work, k, tau)  # √τ Σ^½ B
        if not options.deterministic:
            _draw(work.residuals, w, system.observed_root, work, k, tau)  # √τ Γ^½ W
        _weigh_residuals(system, options, work, moments, k, tau)  # Γ⁻¹ (Δy − …)
        covariances(work.gains, 0, cross_taper, work.anomalies, work.predicted, members)  # (11)
        for i in range(system.hidden.size):
            row = system.hidden[i]
            _euler_step(work, row, i, tau)  # (9), first part
            add_times(work.state, row, cross_taper, work.gains[0], i, work.residuals)  # (12)
        if inflating:
            _inflate(system, options, work, tau)  # (14)

        if len(tape.increments):
            for i in range(system.hidden.size):
                copy(tape.increments[k], i, work.increments, i)
    return -1


@inline
def _measure(system: System, options: Options, work: Work, moments: Moments, k: int) -> bool:
    check = 0.0
    for i in range(system.hidden.size):
        mean, variance = centre(
            work.anomalies, i, work.state, system.hidden[i], work.mask, options.members
        )
        moments.mean[k, i] = mean
        moments.variance[k, i] = variance
        check += variance
    return math.isfinite(check)


@inline
def _record(
    system: System, taper: Pattern, options: Options, work: Work, tape: Tape, k: int
) -> None:
    for i in range(system.hidden.size):
        copy(tape.members[k], i, work.state, system.hidden[i])
    covariances(tape.covariance, k, taper, work.anomalies, work.anomalies, options.members)


@inline
def _draw(rows: Floats, normals: Normals, root: Floats, work: Work, k: int, tau: float) -> None:
    """rows = √τ root · normals"""
    factor = normals.sign * math.sqrt(tau)
    diagonal = root.shape[2] == 1
    amplitudes = at_step(root, k)
    fetch(normals.values, k + 2, normals.step)
    for i in range(rows.shape[0]):
        gather(rows, i, factor * amplitudes[i, 0] if diagonal else factor, normals, k)
    if not diagonal:
        transform(rows, amplitudes, work.spare)


@inline
def _weigh_residuals(
    system: System, options: Options, work: Work, moments: Moments, k: int, tau: float
) -> None:
    """Turn the perturbations in `residuals` into Γ⁻¹ (Δy − Δy of the member)."""
    precision = at_step(system.precision, k)
    diagonal = precision.shape[1] == 1
    for j in range(system.observed.size):
        row = system.observed[j]
        mean, variance = centre(work.predicted, j, work.rate, row, work.mask, options.members)
        increment = system.values[k + 1, j] - system.values[k, j]
        weight = on_diagonal(precision, j)
        factor = weight if diagonal else 1.0
        for p in packs(work.residuals):
            h = load(work.rate, row, p)
            if options.deterministic:
                own = 0.5 * tau * (h + mean)
            else:
                own = fma(tau, h, load(work.residuals, j, p))
            store(work.residuals, j, p, factor * (increment - own))

        stiffness = tau * variance * weight
        innovation = (increment - tau * mean) * math.sqrt(weight / (tau * (1.0 + stiffness)))
        moments.innovation[k, j] = innovation if weight > 0 else math.nan
    if not diagonal:
        transform(work.residuals, precision, work.spare)


@inline
def _euler_step(work: Work, row: int, i: int, tau: float) -> None:
    """x ← x + τ f + noise, for hidden variable i in this row of the state"""
    for p in packs(work.state):
        moved = fma(tau, load(work.rate, row, p), load(work.state, row, p))
        store(work.state, row, p, moved + load(work.increments, i, p))


@inline
def _inflate(system: System, options: Options, work: Work, tau: float) -> None:
    state = work.state
    delta = math.exp(0.5 * (options.log_inflation + tau * options.inflation_rate))
    for row in system.hidden:
        mean = dot(state, row, work.mask, 0) * (1.0 / options.members)
        for p in packs(state):
            store(state, row, p, fma(delta, load(state, row, p) - mean, mean))
