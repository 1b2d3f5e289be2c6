"""The propagator of a filter, put together as a plan says."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble, blank_ensemble
from enkbs.assimilation.forecast.adaptive import Adaptive, adaptive
from enkbs.assimilation.forecast.amplitudes import make_amplitudes
from enkbs.assimilation.forecast.drift import cut_into_pieces, make_drift
from enkbs.assimilation.forecast.groups import Group, Groups
from enkbs.assimilation.forecast.noise import Noise
from enkbs.assimilation.forecast.samplers import centred
from enkbs.assimilation.forecast.stepping import Stepping, stepping
from enkbs.assimilation.plan import Plan
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.kernels.simd import LANES
from enkbs.models.fields import Call, Field
from enkbs.models.grids.correlation import Correlated, Uncorrelated
from enkbs.models.model import Model
from enkbs.noise.splitmix import SplitMix


def propagating(
    problem: Problem, plan: Plan, ensemble: Ensemble, extra: Floats, room: int, limit: int
) -> tuple[Adaptive | Stepping | Groups, Field]:
    """With the field whose machine code must outlive it. The rest is as for a `Filter`."""
    model = problem.model
    field = model.step.field(int(plan.key)) if model.step else model.drift
    pieces = plan.pieces or cut_into_pieces(problem.time, *plan.breakpoints.find(model.parameters))
    drift = partial(make_drift, Call(field.address, model.values), plan.forcing, pieces=pieces)
    if model.step:
        noise = _noise(model, plan, ensemble, extra * model.step.dt**0.5)
        return stepping(ensemble, drift(ensemble), noise, model.step), field

    def integrating(plan: Plan, ensemble: Ensemble, room: int) -> Adaptive:
        noise = _noise(model, plan, ensemble, extra)
        return adaptive(ensemble, drift(ensemble), noise, plan.method, room, limit)

    if plan.groups == 1:
        return integrating(plan, ensemble, room), field
    groups = []
    firsts = LANES * (plan.members // LANES * np.arange(plan.groups) // plan.groups)
    for first, count in zip(
        firsts.tolist(), np.diff(firsts, append=plan.members).tolist(), strict=True
    ):
        own = blank_ensemble(model, count, 0, 0)
        groups.append(Group(first, own, integrating(_of_group(plan, first, count), own, 0)))
    return Groups(ensemble, groups, plan.threads), field


def _of_group(plan: Plan, first: int, count: int) -> Plan:
    """Centring takes more from a group's noise than from the whole's, so that is put back."""
    gain = math.sqrt(count / (count - 1) * (plan.members - 1) / plan.members)
    key = np.random.SeedSequence([int(plan.key), first]).generate_state(1, np.uint64)[0]
    sampler = partial(centred, gain=gain)
    return replace(plan, members=count, independent=count, key=key, sampler=sampler)


def generator(plan: Plan) -> SplitMix:
    word = np.zeros(1, np.uint64)
    return SplitMix(plan.key, plan.members, plan.independent, word, 2 * plan.forcing.before)


def _noise(model: Model, plan: Plan, ensemble: Ensemble, extra: Floats) -> Noise:
    noisy = model.noisy | (extra > 0)
    correlation: Correlated | Uncorrelated = Uncorrelated()
    rows = max(model.size, model.noise_columns)
    if plan.field_noise and noisy.any():
        correlation = plan.field_noise.part(model, noisy, ensemble.state.shape[1])
        rows = max(rows, len(correlation.drawn))
    extra = extra.repeat(model.points)
    relative = np.zeros_like(extra)
    relative[plan.logarithms.rows] = extra[plan.logarithms.rows]
    return Noise(
        noisy=np.flatnonzero(noisy.repeat(model.points)),
        amplitudes=make_amplitudes(model, ensemble, extra - relative),
        relative=relative,
        generator=generator(plan),
        sampler=plan.sampler(ensemble, rows),
        correlation=correlation,
        deferral=plan.deferral._replace(onset=plan.deferral.onset.copy()),
    )
