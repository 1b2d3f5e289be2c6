"""The Wiener increments B and W of an ensemble, drawn a block of steps at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.jit import inline
from enkbs.kernels.rows import pad
from enkbs.kernels.simd import LANES, pack, packs, store
from enkbs.noise.streams import Stream


@dataclass(frozen=True)
class DrawOrder:
    """How a stream is laid out: all of B, then all of W, each as (step, member, variable).

    With `observed_apart`, W is (variable, step, member) instead. `observed_sign` multiplies W.
    Neither changes the statistics; they exist to replay another program's draws.
    """

    observed_apart: bool = False
    observed_sign: float = 1.0


class Normals(NamedTuple):
    """Normals as they were drawn: (k, i, member) is at k·step + i·variable + members[member]."""

    values: Floats
    step: int
    variable: int
    members: Integers  # a row for each pack
    sign: float


@inline
def gather(rows: Floats, i: int, factor: float, normals: Normals, k: int) -> None:
    """rows[i] = factor * the normals of variable i at step k"""
    drawn = normals.values[k * normals.step + i * normals.variable :]
    for p in packs(rows):
        at = normals.members[p // LANES]
        a, b, c, d = at[0], at[1], at[2], at[3]
        store(rows, i, p, factor * pack(drawn[a], drawn[b], drawn[c], drawn[d]))


class EnsembleNoise:
    """B and W for every step of a run. The last stream is the given one, which thus moves on."""

    def __init__(
        self, stream: Stream, order: DrawOrder, steps: int, members: int, hidden: int, observed: int
    ) -> None:
        self.order = order
        self.members = members
        self.hidden = hidden
        self.observed = observed
        widths = [hidden, *([1] * observed if order.observed_apart else [observed])]
        self.streams = [stream.set_aside(steps * members * width) for width in widths[:-1]]
        self.streams.append(stream)
        self._lanes = pad(np.arange(members, dtype=float)).astype(np.uint32).reshape(-1, LANES)

    @property
    def per_step(self) -> int:
        return self.members * (self.hidden + self.observed)

    def draw(self, steps: int, space: Floats, perturbed: bool) -> tuple[Normals, Normals]:
        """Draw B and, if `perturbed`, W. `space` must hold `steps * per_step` values."""
        size = steps * self.members
        first = space[: size * self.hidden]
        rest = space[size * self.hidden : steps * self.per_step]
        signal = self._interleaved(self.streams[0].fill(first), self.hidden, 1.0)
        if not perturbed:
            return signal, signal
        sign = float(self.order.observed_sign)
        if not self.order.observed_apart:
            return signal, self._interleaved(self.streams[1].fill(rest), self.observed, sign)
        for stream, row in zip(self.streams[1:], rest.reshape(-1, size), strict=True):
            row[:] = stream.fill(row)
        return signal, Normals(rest, self.members, size, self._lanes, sign)

    def _interleaved(self, values: Floats, width: int, sign: float) -> Normals:
        return Normals(values, self.members * width, 1, self._lanes * np.uint32(width), sign)

    def save(self) -> Integers:
        return np.stack([stream.save() for stream in self.streams])

    def restore(self, states: Integers) -> None:
        for stream, state in zip(self.streams, states, strict=True):
            stream.restore(state)
