"""The filter and the smoother as a sequence of blocks that lagged passes can walk through."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from enkbs.arrays import Floats, Integers
from enkbs.assimilation.ensemble import Ensemble
from enkbs.assimilation.exact import ExactFilter, Gaussians
from enkbs.assimilation.forward import Tape
from enkbs.assimilation.linearity import coefficient_work, first_slopes, nonlinear_equations
from enkbs.assimilation.smoothing import BackwardPass, Segment
from enkbs.causality.walks import Block, Passes, walk_affine, walk_exact, walk_members

BLOCK_STEPS = 192  # few enough that a block stays in the processor's cache


class Stretch(NamedTuple):
    block: Block
    filtered: Gaussians  # the filter's marginal of the causes
    state_shape: tuple[int, int]  # of one pass
    walk: Callable[[Passes, Block, Gaussians], int]  # safe to call from several threads


def _blocks(start: int, stop: int) -> Iterator[tuple[int, int]]:
    for first in reversed(range(start, stop, BLOCK_STEPS)):
        yield first, min(first + BLOCK_STEPS, stop)


def _bound(kernel: Callable[..., int], *rest: Any) -> Callable[[Passes, Block, Gaussians], int]:
    return lambda passes, block, table: kernel(passes, block, table, *rest)


def exact_stretches(exact: ExactFilter, causes: Integers) -> Iterator[Stretch]:
    smoothed, gains = exact.smooth()
    size = gains.shape[1]

    def walk(points: slice, passes: Passes, block: Block, table: Gaussians) -> int:
        before, after = (Gaussians(m[points], c[points]) for m, c in (exact.moments, smoothed))
        spare = np.empty((size, size))
        return walk_exact(passes, block, table, before, after, gains[points], spare)

    for start, stop in _blocks(0, exact.problem.steps):
        points = slice(start, stop)
        before, after = (
            Gaussians(mean[points].take(causes, 1), spread[points].take(causes, 1).take(causes, 2))
            for mean, spread in (exact.moments, smoothed)
        )
        block = Block(start, stop - start, causes, after)
        yield Stretch(block, before, (size + 1, size), partial(walk, points))


def ensemble_stretches(
    ensemble: Ensemble, causes: Integers, shortcut: bool = True
) -> Iterator[Stretch]:
    """`shortcut=False` steps every member of every pass even where the drift is affine."""
    problem, count = ensemble.problem, ensemble.settings.members
    hidden = problem.hidden_names
    affine = shortcut and len(hidden) == 1 and hidden[0] not in nonlinear_equations(problem)
    smoother = BackwardPass(ensemble)
    for whole in smoother:
        for start, stop in _blocks(whole.start, whole.start + len(whole.members) - 1):
            points = slice(start - whole.start, stop - whole.start + 1)
            tape = Tape(*(part[points] for part in whole.tape))
            segment = Segment(start, problem.window(start, stop), tape, whole.members[points])
            before, after = (
                _marginal(members[:-1].take(causes, 1)[..., :count])
                for members in (tape.members, segment.members)
            )
            block = Block(start, stop - start, causes, after)
            if affine:
                yield Stretch(block, before, (2, ensemble.width), _affine(smoother, segment, after))
            else:
                yield Stretch(block, before, tape.members.shape[1:], _general(smoother, segment))


def _marginal(members: Floats) -> Gaussians:
    mean = members.mean(axis=2)
    anomalies = members - mean[..., None]
    return Gaussians(mean, np.einsum("kim,kjm->kij", anomalies, anomalies) / (members.shape[2] - 1))


def _affine(
    smoother: BackwardPass, segment: Segment, smoothed: Gaussians
) -> Callable[[Passes, Block, Gaussians], int]:
    problem, window, mask = smoother.ensemble.problem, segment.window, smoother.work.mask
    slopes = np.empty(len(window.time))
    first_slopes(problem.model.drift_call, window, coefficient_work(problem), slopes)
    with np.errstate(divide="ignore", invalid="ignore"):  # at a known start, which is not used
        rates = slopes + window.hidden_covariance[:, 0, 0] / segment.tape.covariance[:, 0]
    factors = 1 - np.diff(window.time) * rates[1:]
    members = segment.members[:-1, 0]
    differences, anomalies = (
        segment.tape.members[:-1, 0] - members,
        (members - smoothed.mean) * mask,
    )
    count = smoother.ensemble.settings.members
    return _bound(walk_affine, factors, differences, anomalies, mask, count)


def _general(smoother: BackwardPass, segment: Segment) -> Callable[[Passes, Block, Gaussians], int]:
    ensemble, variance = smoother.ensemble, smoother.moments(segment)[1]
    given = (
        ensemble.problem.model.drift_call,
        segment.window,
        segment.tape,
        segment.members,
        variance,
    )

    def walk(passes: Passes, block: Block, table: Gaussians) -> int:
        work = smoother.work.private()
        return walk_members(passes, block, table, *given, work, ensemble.settings.members)

    return walk
