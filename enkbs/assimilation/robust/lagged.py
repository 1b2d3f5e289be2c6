"""The smoother as a sequence of blocks that lagged passes can walk through."""

from collections.abc import Iterator

import numpy as np

from enkbs.assimilation.algebra.gaussians import Gaussians, of_members
from enkbs.assimilation.algebra.passes import Block, Crossing, Passes, blocks, linear_walk
from enkbs.assimilation.robust.local_regression import blank_scratch, walk_locally
from enkbs.assimilation.robust.smoothing import BackwardPass, Segment
from enkbs.assimilation.robust.structures import Tape
from enkbs.base.arrays import Floats, Integers


def crossings(smoother: BackwardPass, causes: Integers) -> Iterator[Crossing]:
    for segment in smoother:
        for first, last in blocks(0, len(segment.mean) - 1):
            if segment.whitened is not None:
                yield _by_moments(segment, first, last, causes)
            else:
                yield _by_members(segment, first, last, causes, smoother.ensemble.count)


def _by_moments(segment: Segment, first: int, last: int, causes: Integers) -> Crossing:
    assert segment.whitened is not None
    tape = segment.tape
    points = slice(first, last)
    size = tape.shift.shape[1]
    smoothed = Gaussians(*map(np.ascontiguousarray, segment.whitened.during(points)))
    filtered = Gaussians(np.zeros_like(smoothed.mean), np.tile(np.eye(size), (last - first, 1, 1)))
    readout = np.ascontiguousarray(tape.root[points, causes, :size])
    offset = tape.mean[points, causes]
    gains = np.ascontiguousarray(tape.gain[points, :, :size])
    block = Block(segment.start + first, last - first, causes, _read(smoothed, offset, readout))
    walk = linear_walk(filtered, smoothed, gains, readout)
    return Crossing(block, _read(filtered, offset, readout), (size + 1, size), walk)


def _read(whitened: Gaussians, offset: Floats, readout: Floats) -> Gaussians:
    mean = offset + np.einsum("kca,ka->kc", readout, whitened.mean)
    return Gaussians(np.ascontiguousarray(mean), readout @ whitened.covariance @ readout.mT)


def _by_members(segment: Segment, first: int, last: int, causes: Integers, count: int) -> Crossing:
    assert segment.members is not None and segment.regression and segment.scratch
    points = slice(first, last + 1)
    tape = Tape(*(part[points] for part in segment.tape))
    whole = segment.regression
    regression = whole._replace(cross=whole.cross[points], covariance=whole.covariance[points])
    members = segment.members[points]
    variance = segment.variance[points]
    shared = segment.scratch
    rows = np.arange(len(shared.state), dtype=np.uint32)

    def walk(passes: Passes, block: Block, table: Gaussians) -> None:
        scratch = blank_scratch(len(rows), count, shared.solver.private())
        walk_locally(
            passes, block, table, tape, regression, scratch, count, rows, members, variance
        )

    before = of_members(tape.members[:-1].take(causes, 1)[..., :count])
    after = of_members(members[:-1].take(causes, 1)[..., :count])
    block = Block(segment.start + first, last - first, causes, after)
    return Crossing(block, before, (len(rows), members.shape[2]), walk)
