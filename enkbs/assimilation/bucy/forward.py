"""The kernel of the EnKBF. For each member i, with τ the step:

    x ← x + τ f(x) + √τ Σ^½ B + (C ∘ P_xh) Γ⁻¹ (Δy − τ h(x) − √τ Γ^½ W)

The deterministic filter has Δy − τ (h(x) + h̄)/2 in the bracket. Inflation follows each step.
"""

import math
from typing import NamedTuple

from enkbs.arrays import Floats
from enkbs.assimilation import adaptive
from enkbs.assimilation.localization import Pattern
from enkbs.assimilation.split import Window
from enkbs.kernels.jit import inline, kernel
from enkbs.kernels.rows import (
    add,
    add_four,
    centre,
    copy,
    dot,
    dot_four,
    fill,
    first_four,
    transform,
)
from enkbs.kernels.simd import Pack, fma, lanes, load, packs, store
from enkbs.models.fields import Call, evaluate
from enkbs.noise.ensemble import Normals, gather


class Options(NamedTuple):
    members: int
    deterministic: bool
    centred_noise: bool
    stiff_gain: bool
    cautious_gain: bool
    inflation: float  # ln δ²
    inflation_rate: float
    adaptive_inflation: bool


class Work(NamedTuple):
    """The ensemble and the scratch arrays, as (variable, padded member)."""

    state: Floats  # all variables; the members live in its hidden rows
    surprise: Floats  # by observed variable: what adaptive inflation remembers
    rate: Floats
    anomalies: Floats
    predicted: Floats  # anomalies of h
    residuals: Floats
    kicks: Floats
    spare: Floats
    mask: Floats


class Moments(NamedTuple):
    """By point, (time, hidden); and by step, the innovation in standard deviations."""

    mean: Floats
    variance: Floats
    innovation: Floats


class Tape(NamedTuple):
    """What a backward pass needs of each step. It may hold only the first members, or no steps."""

    members: Floats  # (time, hidden, member)
    kicks: Floats  # √τ Σ^½ B, (step, hidden, member)
    covariance: Floats  # C ∘ P, (time, entry)


@kernel
def forward(
    drift: Call,
    window: Window,
    gain: Pattern,
    spread: Pattern,
    options: Options,
    signal_noise: Normals,
    observed_noise: Normals,
    work: Work,
    moments: Moments,
    tape: Tape,
) -> int:
    """Advance over the window. Return the first point that is not finite, or -1."""
    steps, taping = window.time.size - 1, tape.members.shape[0] > 0
    for k in range(steps + 1):
        if not _measure(window, options, work, moments, k):
            return k
        if taping:
            _record(window, spread, options, work, tape, k)
        if k == steps:
            break
        tau = window.time[k + 1] - window.time[k]
        for j in range(window.observed.size):
            fill(work.state, window.observed[j], window.values[k, j])
        evaluate(drift, window.time[k], work.state, work.rate)
        _draw(work.kicks, signal_noise, window.hidden_root, options, work, k, tau)
        if not options.deterministic:
            _draw(work.residuals, observed_noise, window.observed_root, options, work, k, tau)
        _weigh_residuals(window, options, work, moments, k, tau)
        _move(window, gain, options, work, tau)
        if taping:
            for i in range(window.hidden.size):
                copy(tape.kicks[k], i, work.kicks, i)
        if options.inflation > 0 or options.inflation_rate > 0 or options.adaptive_inflation:
            _inflate(window, gain, options, work, k)
    return -1


@inline
def _measure(window: Window, options: Options, work: Work, moments: Moments, k: int) -> bool:
    check = 0.0
    for i in range(window.hidden.size):
        mean, variance = centre(
            work.anomalies, i, work.state, window.hidden[i], work.mask, options.members
        )
        moments.mean[k, i], moments.variance[k, i] = mean, variance
        check += variance
    return math.isfinite(check)


@inline
def _record(
    window: Window, spread: Pattern, options: Options, work: Work, tape: Tape, k: int
) -> None:
    scale = 1.0 / (options.members - 1)
    for i in range(window.hidden.size):
        copy(tape.members[k], i, work.state, window.hidden[i])
        entry, stop = int(spread.starts[i]), spread.starts[i + 1]
        while entry + 4 <= stop:
            four = _four(spread, entry, scale, work, i, work.anomalies)
            store(tape.covariance, k, entry, four)
            entry += 4
        for last in range(entry, stop):
            product = dot(work.anomalies, i, work.anomalies, spread.columns[last])
            tape.covariance[k, last] = spread.weights[last] * scale * product


@inline
def _draw(
    rows: Floats, normals: Normals, root: Floats, options: Options, work: Work, k: int, tau: float
) -> None:
    factor, diagonal = normals.sign * math.sqrt(tau), root.shape[2] == 1
    for i in range(rows.shape[0]):
        amplitude = root[min(k, len(root) - 1), i, 0] if diagonal else 1.0
        gather(rows, i, factor * amplitude, normals, k)
        if options.centred_noise:
            mean = dot(rows, i, work.mask, 0) / options.members
            for p in packs(rows):
                store(rows, i, p, load(rows, i, p) - mean)
    if not diagonal:
        transform(rows, root, k, work.spare)


@inline
def _weigh_residuals(
    window: Window, options: Options, work: Work, moments: Moments, k: int, tau: float
) -> None:
    """Turn the perturbations in `residuals` into Γ⁻¹ (Δy − Δy of the member)."""
    residuals, precision = work.residuals, window.precision[min(k, len(window.precision) - 1)]
    for j in range(window.observed.size):
        row = window.observed[j]
        mean, variance = centre(work.predicted, j, work.rate, row, work.mask, options.members)
        increment = window.values[k + 1, j] - window.values[k, j]
        weight = precision[j, min(j, precision.shape[1] - 1)]
        stiffness = tau * variance * weight
        innovation = (increment - tau * mean) * math.sqrt(weight / (tau * (1.0 + stiffness)))
        moments.innovation[k, j] = innovation if weight > 0 else math.nan
        damping = 1.0 + stiffness if options.stiff_gain else 1.0
        if options.adaptive_inflation or options.cautious_gain:
            excess = adaptive.remember(work.surprise, j, innovation, stiffness / (1.0 + stiffness))
            damping *= 1.0 + options.cautious_gain * excess / (options.members - 1)
        scale = weight if precision.shape[1] == 1 else 1.0
        for p in packs(residuals):
            rate = load(work.rate, row, p)
            if options.deterministic:
                own = 0.5 * tau * (rate + mean)
            else:
                own = fma(tau, rate, load(residuals, j, p))
            store(residuals, j, p, scale * (increment - own))
        if damping > 1.0:
            for p in packs(residuals):
                store(work.predicted, j, p, load(work.predicted, j, p) * (1.0 / damping))
    if precision.shape[1] > 1:
        transform(residuals, window.precision, k, work.spare)


@inline
def _move(window: Window, gain: Pattern, options: Options, work: Work, tau: float) -> None:
    state, scale = work.state, 1.0 / (options.members - 1)
    for i in range(window.hidden.size):
        row = window.hidden[i]
        for p in packs(state):
            moved = fma(tau, load(work.rate, row, p), load(state, row, p))
            store(state, row, p, moved + load(work.kicks, i, p))
        entry, stop = int(gain.starts[i]), gain.starts[i + 1]
        while entry + 4 <= stop:
            columns = gain.columns[entry:]
            add_four(
                state,
                row,
                lanes(_four(gain, entry, scale, work, i, work.predicted)),
                work.residuals,
                columns,
            )
            entry += 4
        for last in range(entry, stop):
            j = gain.columns[last]
            covariance = gain.weights[last] * scale * dot(work.anomalies, i, work.predicted, j)
            add(state, row, covariance, work.residuals, j)


@inline
def _four(pattern: Pattern, entry: int, scale: float, work: Work, i: int, other: Floats) -> Pack:
    """Four tapered covariances of hidden variable i, from `entry` on."""
    sums = dot_four(work.anomalies, i, other, pattern.columns[entry:])
    return first_four(pattern.weights[entry:]) * scale * sums


@inline
def _inflate(window: Window, gain: Pattern, options: Options, work: Work, k: int) -> None:
    state, tau = work.state, window.time[k + 1] - window.time[k]
    fixed = math.exp(0.5 * (options.inflation + tau * options.inflation_rate))
    sigma = window.hidden_covariance[min(k, len(window.hidden_covariance) - 1)]
    for i in range(window.hidden.size):
        row, factor = window.hidden[i], fixed
        if options.adaptive_inflation:
            variance = dot(work.anomalies, i, work.anomalies, i) / (options.members - 1)
            added = tau * sigma[i, min(i, sigma.shape[1] - 1)]
            growth = adaptive.growth(work.surprise, gain, i, options.members, variance, added)
            factor *= math.sqrt(1.0 + growth)
        mean = dot(state, row, work.mask, 0) * (1.0 / options.members)
        for p in packs(state):
            store(state, row, p, fma(factor, load(state, row, p) - mean, mean))
