"""Turn independent normals into fields that are correlated in space.

A Gaussian correlation in a box is a product over the axes, so its root is applied along one axis
after another. Any other correlation has a recursion.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from enkbs.base.arrays import Floats, Integers, Matrix
from enkbs.kernels.interfaces import indirect, linked
from enkbs.kernels.jit import inline, kernel, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add_four, aligned, copy, fill, pad
from enkbs.kernels.simd import LANES, padded
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.recursions import Independent, Patterns, Recursion, by_distance
from enkbs.models.grids.roots import Form, form_for, weights
from enkbs.models.grids.structure import UNIFORM, Structure

Forms: TypeAlias = Sequence[list[Form] | Recursion]  # by field; a list has a form for each axis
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
class AlongAxes(NamedTuple):
    sizes: Integers  # (field, axis, one of the five above)
    weights: Floats
    starts: Integers  # (field, 2): the row of its first source, and that of its first point
    between: Floats  # (axis but the last, row, member)

    @routine
    def spread(self, drawn: Floats, fields: Floats) -> None:
        last = self.sizes.shape[1] - 1
        for field in range(len(self.sizes)):
            sizes = self.sizes[field]
            inner = sizes[0, _SOURCES]
            for a in range(1, last + 1):
                inner *= sizes[a, _SOURCES]
            source = drawn[self.starts[field, 0] :]
            outer = inner // inner
            for a in range(last + 1):
                inner //= sizes[a, _SOURCES]
                target = fields[self.starts[field, 1] :] if a == last else self.between[a]
                self._along(sizes[a], outer, inner, source, target)
                outer *= sizes[a, _POINTS]
                source = target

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


@part
class Recursions(NamedTuple):
    """The steps of all fields follow each other, and so do their entries, in packs of four."""

    fields: Integers  # (field, 2): the row of its first point, and its entries in each step
    points: Integers  # (field, step)
    reads: Integers
    weights: Floats

    @routine
    def spread(self, rows: Floats, sources: int, fields: Floats) -> None:
        """After the sources, the `rows` have room for the points of one field."""
        r, w = self.reads, self.weights
        at = 0 * sources
        for f in range(len(self.fields)):
            for point in self.points[f]:
                fill(rows, sources + point, 0.0)
                for e in range(at, at + self.fields[f, 1], LANES):
                    read = int(r[e]), int(r[e + 1]), int(r[e + 2]), int(r[e + 3])
                    add_four(
                        rows, sources + point, (w[e], w[e + 1], w[e + 2], w[e + 3]), rows, read
                    )
                at += self.fields[f, 1]
                copy(fields, self.fields[f, 0] + point, rows, sources + point)


@part
class Correlated(NamedTuple):
    normals: int  # how many rows of them it takes
    drawn: Floats  # a copy of those, and then room for the recursions
    along_axes: AlongAxes
    recursions: Recursions

    @inline
    def sources(self, rows: int) -> int:
        return self.normals

    @routine
    def spread(self, normals: Floats, first: int) -> None:
        for row in range(self.normals):
            copy(self.drawn, row, normals, first + row)
        self.along_axes.spread(self.drawn, normals[first:])
        self.recursions.spread(self.drawn, self.normals, normals[first:])


def _first_sources(forms: Forms) -> list[int]:
    """Return the first source of each field, and then the number of all."""
    found, count = [], 0
    groups: dict[object, int] = {}
    for field, form in enumerate(forms):
        group = field if isinstance(form, list) or form.group is None else form.group
        if group not in groups:
            groups[group] = count
            count += math.prod(one.sources for one in (form if isinstance(form, list) else [form]))
        found.append(groups[group])
    return [*found, count]


def count_sources(forms: Forms) -> int:
    return _first_sources(forms)[-1]


def cheapest_form(
    grid: Grid, structure: Structure, lengths: Floats, margin: float = 1.0
) -> list[Form] | Recursion:
    """Each of the `lengths` may yet change by the factor `margin`."""
    if structure.samples:
        return Patterns(structure.samples.patterns, structure.samples.group)
    if grid.is_box and structure.shape == "gaussian":
        return [
            form_for(a, x / margin, x * margin) for a, x in zip(grid.axes, lengths, strict=True)
        ]
    if UNIFORM in structure.lengths:
        return Patterns(np.ones((grid.points, 1)))
    if not structure.lengths:
        return Independent(grid.points)
    return by_distance(grid, structure.shape, tuple(lengths.tolist()))


def correlated(grid: Grid, lengths: Floats, forms: Forms, width: int) -> Correlated:
    """The `lengths` are (field, coordinate), and `width` is that of a row of members."""
    *firsts, count = _first_sources(forms)
    starts = np.column_stack([firsts, grid.points * np.arange(len(forms))])
    is_product = np.array([isinstance(form, list) for form in forms])
    products = [form for form in forms if isinstance(form, list)]
    others = tuple(
        (form, tuple(lengths[field].tolist()), field, firsts[field])
        for field, form in enumerate(forms)
        if not isinstance(form, list)
    )
    return Correlated(
        count,
        aligned(count + grid.points * bool(others), width),
        _along_axes(grid, lengths[is_product], products, starts[is_product], width),
        _recursions(others, grid.points, count),
    )


def _along_axes(
    grid: Grid, lengths: Floats, forms: list[list[Form]], starts: Integers, width: int
) -> AlongAxes:
    sizes = np.zeros((*lengths.shape, 5), np.int64)
    tables = [np.zeros(0)]
    for (f, a), length in np.ndenumerate(lengths):
        axis, form = grid.axes[a], forms[f][a]
        taps = padded(form.taps)
        sizes[f, a] = axis.size, form.sources, taps, form.moving, sum(map(np.size, tables))
        table = weights(axis, float(length), form)
        tables.append(np.pad(table, ((0, 0), (0, taps - form.taps))).ravel())
    most = sizes[..., [_POINTS, _SOURCES]].max(axis=2).prod(axis=1).max(initial=0)
    between = aligned(lengths.shape[1] - 1, most, width)
    return AlongAxes(sizes, np.concatenate(tables), starts, between)


@lru_cache(maxsize=2)  # the groups of members share the tables, which are large
def _recursions(
    forms: tuple[tuple[Recursion, tuple[float, ...], int, int], ...], size: int, sources: int
) -> Recursions:
    """Each form comes with its lengths, the number of its field, and its first source."""
    fields = np.zeros((len(forms), 2), np.int64)
    points = np.zeros((len(forms), size), np.int64)
    reads: list[Integers] = [np.zeros(0, np.int32)]
    tables: list[Floats] = [np.zeros(0)]
    for f, (form, lengths, field, first) in enumerate(forms):
        points[f], own, own_weights = form.steps(np.array(lengths))
        fields[f] = field * size, padded(own.shape[1])
        padding = (0, 0), (0, fields[f, 1] - own.shape[1])
        own = own + np.where(own < form.sources, first, sources - form.sources)
        reads.append(np.pad(own.astype(np.int32), padding).ravel())
        tables.append(np.pad(own_weights, padding).ravel())
    return Recursions(fields, points, np.concatenate(reads), np.concatenate(tables))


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
