"""The paper's smoother as a sequence of blocks that lagged passes can walk through."""

from collections.abc import Iterator

import numpy as np

from enkbs.assimilation.algebra.gaussians import Gaussians, of_members
from enkbs.assimilation.algebra.passes import Block, Crossing, Passes, Walk, blocks
from enkbs.assimilation.continuous.bucy.backward import contraction
from enkbs.assimilation.continuous.bucy.ensemble import Ensemble, remedy
from enkbs.assimilation.continuous.bucy.forward import Tape
from enkbs.assimilation.continuous.bucy.smoothing import BackwardPass, Segment
from enkbs.assimilation.continuous.bucy.walks import walk_affine, walk_members
from enkbs.assimilation.continuous.coefficients import coefficient_work, first_slopes
from enkbs.assimilation.problem.linearity import nonlinear_equations
from enkbs.base.arrays import Integers
from enkbs.errors import DivergenceError, listing


def crossings(smoother: BackwardPass, causes: Integers, shortcut: bool) -> Iterator[Crossing]:
    ensemble = smoother.ensemble
    split = ensemble.split
    count = ensemble.settings.members
    hidden = split.hidden_names
    affine = (
        shortcut
        and len(hidden) == 1
        and hidden[0] not in nonlinear_equations(split.problem, hidden)
    )
    for whole in smoother:
        for start, stop in blocks(whole.start, whole.start + len(whole.members) - 1):
            points = slice(start - whole.start, stop - whole.start + 1)
            tape = Tape(*(part[points] for part in whole.tape))
            segment = Segment(start, split.system(start, stop), tape, whole.members[points])
            before = of_members(tape.members[:-1].take(causes, 1)[..., :count])
            after = of_members(segment.members[:-1].take(causes, 1)[..., :count])
            block = Block(start, stop - start, causes, after)
            if affine:
                walk = _affine(smoother, segment, after)
                yield Crossing(block, before, (2, ensemble.width), walk)
            else:
                yield Crossing(block, before, tape.members.shape[1:], _general(smoother, segment))


def _affine(smoother: BackwardPass, segment: Segment, smoothed: Gaussians) -> Walk:
    split = smoother.ensemble.split
    count = smoother.ensemble.settings.members
    mask = smoother.work.mask
    slopes = np.empty(len(segment.system.time))
    first_slopes(split.model.drift_call, segment.system, coefficient_work(split), slopes)
    factors = contraction(segment.system, segment.tape, slopes)
    members = segment.members[:-1, 0]
    differences = segment.tape.members[:-1, 0] - members
    anomalies = (members - smoothed.mean) * mask

    def walk(passes: Passes, block: Block, table: Gaussians) -> None:
        cross = np.empty(block.size)
        failed = walk_affine(
            passes, block, table, factors, differences, anomalies, mask, count, cross
        )
        _require_finite(smoother.ensemble, block, failed)

    return walk


def _general(smoother: BackwardPass, segment: Segment) -> Walk:
    split = smoother.ensemble.split
    count = smoother.ensemble.settings.members
    _, variance = smoother.moments(segment)
    given = split.model.drift_call, segment.system, segment.tape, segment.members, variance

    def walk(passes: Passes, block: Block, table: Gaussians) -> None:
        rows = split.hidden[block.causes]
        failed = walk_members(passes, block, table, rows, *given, smoother.work.private(), count)
        _require_finite(smoother.ensemble, block, failed)

    return walk


def _require_finite(ensemble: Ensemble, block: Block, failed: int) -> None:
    split = ensemble.split
    split.model.drift.check()
    if failed >= 0:
        time = float(split.time[block.start + failed])
        stage = "lagged smoother"
        names = listing(split.hidden_names)
        raise DivergenceError(stage, time, names, remedy(stage, ensemble.settings))
