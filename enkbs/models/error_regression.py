"""The correlation matrix R of observation errors, as a regression of each error on earlier ones.

Observations are numbered by reading and then by column, and each such number is a *cell*. With z an
error divided by its standard deviation,

    z[cell] = Σ weights[cell] · z[earlier[cell]] + √unexplained[cell] · an independent normal.

This is a sparse inverse Cholesky factor of R, which lets a filter take observations one at a time.
It is exact between columns. In space it uses only the nearest earlier sites (Vecchia, 1988).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.errors import InputError
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.models.error_correlation import between_columns, correlated_columns
from enkbs.models.grids.structure import SHAPES, evaluated
from enkbs.models.grids.vecchia import BATCH, NUGGET, distances_between, nearest_earlier, regressed
from enkbs.models.model import Model

_NEAREST_SITES = 12
_NEGLIGIBLE = 0.01  # a weight, below which a neighbour is not worth the cost of its prediction


@part
class ErrorRegression(NamedTuple):
    """The arrays are by cell, and have no cells if all errors are independent."""

    earlier: Integers  # (cell, neighbour), with −1 where there is none
    weights: Floats
    unexplained: Floats

    @inline
    def neighbours(self) -> int:
        return self.earlier.shape[1]

    @inline
    def share_left(self, cell: int) -> float:
        """Return the share of an error's variance that the earlier errors do not explain."""
        return float(self.unexplained[cell]) if self.unexplained.size else 1.0

    def correlate(self, normals: Floats) -> Floats:
        """Turn independent normals, by cell, into standardised errors."""
        from scipy.sparse import csr_array, eye_array
        from scipy.sparse.linalg import spsolve_triangular

        if not self.unexplained.size:
            return normals
        cells, slots = np.nonzero(self.earlier >= 0)
        entries = self.weights[cells, slots], (cells, self.earlier[cells, slots])
        matrix = eye_array(len(normals), format="csr") - csr_array(entries, (len(normals),) * 2)
        return np.asarray(spsolve_triangular(matrix, np.sqrt(self.unexplained) * normals))


def independent_errors() -> ErrorRegression:
    return ErrorRegression(np.zeros((0, 0), np.int64), np.zeros((0, 0)), np.zeros(0))


class CorrelatedErrors:
    """It chooses the neighbours of each error once, so that R stays smooth in the parameters.

    `present` is (reading, column). `times` numbers the time of each reading, and `positions` is
    (reading, axis).
    """

    def __init__(
        self,
        model: Model,
        columns: Sequence[str],
        present: Flags,
        times: Integers,
        positions: Floats,
    ) -> None:
        self.columns = columns
        self.times = times
        self.positions = np.nan_to_num(positions)  # a reading without a value may have none
        self.groups = error_groups(model, columns)
        found = []
        for group in self.groups:
            cells = np.flatnonzero(present & np.isin(range(len(columns)), group))
            found.append((cells, self._neighbours(model, group, cells)))
        width = max((table.shape[1] for _, table in found), default=0)
        self.earlier = np.full((present.size * bool(width), width), -1, np.int64)
        for cells, table in found if width else ():
            self.earlier[cells, : table.shape[1]] = table

    def regression(self, model: Model) -> ErrorRegression:
        """Compute the weights for this model's parameters."""
        found = ErrorRegression(
            self.earlier, np.zeros(self.earlier.shape), np.ones(len(self.earlier))
        )
        following = np.flatnonzero((self.earlier >= 0).any(axis=1))
        for group in self.groups:
            cells = following[np.isin(following % len(self.columns), group)]
            solved = self._solve(model, group, cells, self.earlier[cells])
            found.weights[cells], found.unexplained[cells] = solved
        return found

    def never_together(self, present: Flags) -> list[str]:
        """Return the columns of a group that all have values, but of which none has a neighbour."""
        linked = np.nonzero(self.earlier >= 0)[0] % len(self.columns)
        for group in self.groups:
            if present[:, group].any(axis=0).sum() > 1 and not np.isin(group, linked).any():
                return [self.columns[j] for j in group]
        return []

    def _neighbours(self, model: Model, group: Integers, cells: Integers) -> Integers:
        """Return the earlier cells on which each of these is regressed, as (cell, neighbour)."""
        correlations = [model.measurements[self.columns[j]].correlation for j in group]
        readings = cells // len(self.columns)
        if not correlations[0].lengths or not cells.size:
            before = np.arange(len(cells))[:, None] - np.arange(1, len(group))
            same = (before >= 0) & (readings[before.clip(0)] == readings[:, None])
            return np.where(same, cells[before.clip(0)], -1)
        self._require_distinct_sites(model, cells)
        places = self._places(model, group)[readings]
        nearest = nearest_earlier(places, self.times[readings], _NEAREST_SITES + len(group) - 1)
        table = np.where(nearest >= 0, cells[nearest], -1)
        read = set().union(*(e.names for one in correlations for e in one.expressions))
        if read.isdisjoint(model.unknowns):
            table[np.abs(self._solve(model, group, cells, table)[0]) < _NEGLIGIBLE] = -1
        return table

    def _require_distinct_sites(self, model: Model, cells: Integers) -> None:
        readings, columns = np.divmod(cells, len(self.columns))
        keys = np.column_stack([columns, self.times[readings], self.positions[readings]])
        distinct, counts = np.unique(keys, axis=0, return_counts=True)
        if counts.max() > 1:
            assert model.grid
            column, _, *position = distinct[counts.argmax()]
            place = model.grid.spelled(position)
            raise InputError(
                f"{self.columns[int(column)]} has several values at {place} at one time. Its error "
                "has a `length`, so they would have to be equal. Average them, or keep one."
            )

    def _places(self, model: Model, group: Integers) -> Floats:
        """Return Cartesian coordinates by reading, in lengths."""
        name = self.columns[group[0]]
        lengths = model.measurements[name].correlation.lengths
        if not (model.grid and lengths):
            return np.zeros((len(self.times), 1))
        sizes = evaluated(lengths, name, len(model.axes), model.parameters)
        return model.grid.in_lengths(self.positions, sizes)

    def _solve(
        self, model: Model, group: Integers, cells: Integers, earlier: Integers
    ) -> tuple[Floats, Floats]:
        """Return the weights and the unexplained share of these cells."""
        names = [self.columns[j] for j in group]
        correlations = {name: model.measurements[name].correlation for name in names}
        matrix = between_columns(correlations, names, model.parameters)
        lengths, shape = correlations[names[0]][1:]
        places, nugget = self._places(model, group), NUGGET * bool(lengths)
        weights, unexplained = np.empty(earlier.shape), np.empty(len(cells))
        for start in range(0, len(cells), BATCH):
            some = slice(start, start + BATCH)
            both = np.column_stack([cells[some], earlier[some]])
            readings, columns = np.divmod(both, len(self.columns))
            within, at = group.searchsorted(columns).clip(max=len(group) - 1), places[readings]
            joint = matrix[within[:, :, None], within[:, None]] * (1 - nugget)
            joint *= SHAPES[shape](distances_between(at))
            weights[some], unexplained[some] = regressed(joint, both >= 0)
        return weights, unexplained


def error_groups(model: Model, columns: Sequence[str]) -> list[Integers]:
    """Return the numbers of the columns in each group whose errors depend on each other."""
    declared = {name: one.correlation for name, one in model.measurements.items()}
    correlated = set(correlated_columns(declared))
    groups = {name: {j} for j, name in enumerate(columns) if name in correlated}
    for name in list(groups):
        for other, _ in declared[name].columns:
            joined = groups[name] | groups.get(other, set())
            groups |= {columns[j]: joined for j in joined}
    return [np.array(one) for one in sorted({tuple(sorted(one)) for one in groups.values()})]
