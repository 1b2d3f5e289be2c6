"""Turn independent normals into fields that are correlated in space, one axis after another."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from enkbs.base.arrays import Floats, Integers, Matrix
from enkbs.kernels.interfaces import indirect, linked
from enkbs.kernels.jit import inline, kernel, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add_four, aligned, copy, fill, pad
from enkbs.kernels.simd import LANES, padded
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.roots import Form, form_for, weights

Forms: TypeAlias = Sequence[Sequence[Form]]  # by field and axis
_POINTS, _SOURCES, _TAPS, _MOVING, _START = range(5)


class Correlation(Protocol):
    @indirect
    def sources(self, rows: int) -> int:
        """Return how many rows of independent normals make this many rows of noise."""

    @indirect
    def spread(self, normals: Matrix, first: int) -> None:
        """Replace the sources, which begin at this row, by a row for each point of each field."""


@part
class Uncorrelated(NamedTuple):
    @inline
    def sources(self, rows: int) -> int:
        return rows

    @inline
    def spread(self, normals: Floats, first: int) -> None:
        pass


@part
class Correlated(NamedTuple):
    sizes: Integers  # (field, axis, one of the five above)
    weights: Floats
    drawn: Floats  # a copy of the sources
    between: Floats  # (axis but the last, row, member)

    @inline
    def sources(self, rows: int) -> int:
        return len(self.drawn)

    @routine
    def spread(self, normals: Floats, first: int) -> None:
        for row in range(len(self.drawn)):
            copy(self.drawn, row, normals, first + row)
        last = self.sizes.shape[1] - 1
        taken = self.sizes[0, 0, _START]  # which is 0
        for field in range(len(self.sizes)):
            sizes = self.sizes[field]
            inner = sizes[0, _SOURCES]
            for a in range(1, last + 1):
                inner *= sizes[a, _SOURCES]
            source = self.drawn[taken:]
            taken += inner
            outer = inner // inner
            for a in range(last + 1):
                inner //= sizes[a, _SOURCES]
                target = normals[first:] if a == last else self.between[a]
                self._along(sizes[a], outer, inner, source, target)
                outer *= sizes[a, _POINTS]
                source = target
            first += outer

    @inline
    def _along(
        self, sizes: Integers, outer: int, inner: int, source: Floats, target: Floats
    ) -> None:
        """From rows as (outer, source, inner) to rows as (outer, point, inner)."""
        points, sources, taps = sizes[_POINTS], sizes[_SOURCES], sizes[_TAPS]
        for o in range(outer):
            for i in range(points):
                start = sizes[_START] if sizes[_MOVING] else sizes[_START] + i * taps
                w = self.weights[start:]
                row = (o * points + i) * inner
                base = o * sources * inner
                for q in range(inner):
                    fill(target, row + q, 0.0)
                d = i - 1 if sizes[_MOVING] else sources - 1
                for t in range(0, taps, LANES):
                    a = _next(d, sources)
                    b = _next(a, sources)
                    c = _next(b, sources)
                    d = _next(c, sources)
                    four = w[t], w[t + 1], w[t + 2], w[t + 3]
                    for q in range(inner):
                        at = base + q
                        rows = at + a * inner, at + b * inner, at + c * inner, at + d * inner
                        add_four(target, row + q, four, source, rows)


@inline
def _next(j: int, count: int) -> int:
    return j + 1 if j + 1 < count else 0


def count_sources(forms: Forms) -> int:
    return sum(math.prod(form.sources for form in field) for field in forms)


def cheapest_forms(grid: Grid, lengths: Floats, margin: Floats | float = 1.0) -> Forms:
    """For lengths by (field, axis), each of which may yet change by this factor."""
    return [
        [form_for(*given) for given in zip(grid.axes, shortest, longest, strict=True)]
        for shortest, longest in zip(lengths / margin, lengths * margin, strict=True)
    ]


def correlated(grid: Grid, lengths: Floats, forms: Forms, width: int) -> Correlated:
    sizes = np.zeros((*lengths.shape, 5), np.int64)
    tables: list[Floats] = []
    for (f, a), length in np.ndenumerate(lengths):
        axis, form = grid.axes[a], forms[f][a]
        taps = padded(form.taps)
        sizes[f, a] = axis.size, form.sources, taps, form.moving, sum(map(np.size, tables))
        table = weights(axis, float(length), form)
        tables.append(np.pad(table, ((0, 0), (0, taps - form.taps))).ravel())
    most = sizes[..., [_POINTS, _SOURCES]].max(axis=2).prod(axis=1).max()
    scratch = aligned(count_sources(forms), width), aligned(len(grid.axes) - 1, most, width)
    return Correlated(sizes, np.concatenate(tables), *scratch)


def correlate(grid: Grid, lengths: Floats, forms: Forms, normals: Floats) -> Floats:
    """(draw, point of each field) from (draw, source)."""
    rows = len(lengths) * grid.points
    work = aligned(max(rows, normals.shape[1]), padded(len(normals)))
    work[: normals.shape[1]] = pad(normals.T)
    _spread(linked(correlated(grid, lengths, forms, work.shape[1]), Correlation), work)
    return work[:rows, : len(normals)].T


@kernel
def _spread(correlation: Correlation, rows: Floats) -> None:
    correlation.spread(rows, 0)
