"""The members at one site, linearly between the points around it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import fill, repad
from enkbs.kernels.simd import fma, load, packs, store
from enkbs.models.grids.stencils import Neighbour
from enkbs.models.model import Model


@part
class Interpolation(NamedTuple):
    """The last three are what `Axis.beyond` gives, by leaf, for all the axes end to end."""

    steps: Floats  # (reading, axis), from the first point
    shape: Integers
    fields: Integers  # by leaf, which is a row of a site's state
    is_scalar: Flags  # by leaf; every site reads the first point of a scalar
    source: Integers
    factor: Floats
    constant: Floats

    @routine
    def gather(self, ensemble: Ensemble, logarithmic: Floats, site: Floats, out: Floats) -> None:
        """Interpolate the members to a site, from their means and anomalies as updated so far."""
        for leaf in range(self.fields.size):
            fill(out, leaf, 0.0)
            for corner in range(1 << self.shape.size):
                row = self.fields[leaf]
                weight, factor, constant = 1.0, 1.0, 0.0
                first = row - row
                for a in range(self.shape.size):
                    below = int(site[a])
                    share = site[a] - below
                    upper = (corner >> a) & 1
                    weight *= share if upper else 1.0 - share
                    at = leaf, first + below + upper
                    row = row * self.shape[a] + self.source[at]
                    factor *= self.factor[at]
                    constant = constant * self.factor[at] + self.constant[at]
                    first += self.shape[a] + 1
                if weight > 0:
                    _add(out, leaf, weight * factor, weight * constant, ensemble, row, logarithmic)
            repad(out, leaf, ensemble.members)

    @inline
    def row_at(self, reading: int, leaf: int) -> int:
        """Return the variable's row if the site is on a point of the grid, and otherwise −1."""
        row = self.fields[leaf]
        for a in range(self.shape.size):
            index = int(self.steps[reading, a])
            if index != self.steps[reading, a]:
                return -1
            row = row * self.shape[a] + index * (not self.is_scalar[leaf])
        return row


@inline
def _add(
    out: Floats,
    leaf: int,
    factor: float,
    constant: float,
    ensemble: Ensemble,
    row: int,
    logarithmic: Floats,
) -> None:
    mean = ensemble.means[row]
    if logarithmic[row]:
        for member in range(ensemble.members):
            out[leaf, member] += (
                factor * math.exp(mean + ensemble.anomalies[row, member]) + constant
            )
        return
    for p in packs(out):
        value = mean + load(ensemble.anomalies, row, p)
        store(out, leaf, p, fma(factor, value, load(out, leaf, p)) + constant)


def interpolation(model: Model, leaves: Sequence[str], positions: Floats) -> Interpolation:
    grid = model.grid
    assert grid
    neighbours = [Neighbour.of(leaf, grid) for leaf in leaves]
    tables = [
        np.hstack(
            [
                axis.beyond(np.arange(axis.size + 1) + offset, one.smooth)
                for axis, offset in zip(grid.axes, one.offsets, strict=True)
            ]
        )
        for one in neighbours
    ]
    source, factor, constant = np.stack(tables, axis=1)
    fields = np.array([model.variables.index(one.name) for one in neighbours], np.int64)
    is_scalar = model.is_scalar[fields]
    source[is_scalar], factor[is_scalar], constant[is_scalar] = 0, 1.0, 0.0
    steps = [axis.steps_to(along) for axis, along in zip(grid.axes, positions.T, strict=True)]
    return Interpolation(
        steps=np.column_stack(steps),
        shape=np.array(grid.shape, np.int64),
        fields=fields,
        is_scalar=is_scalar,
        source=source.astype(np.int64) % np.repeat(grid.shape, np.add(grid.shape, 1)),
        factor=factor,
        constant=constant,
    )
