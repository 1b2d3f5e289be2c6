"""The square root of the noise's covariance: one column for a diagonal, or else a matrix."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.samplers import Sampler
from enkbs.base.arrays import Floats, Matrix
from enkbs.kernels.interfaces import indirect
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import add, add_product, aligned, copy, fill
from enkbs.models.fields import Call, Field, evaluate
from enkbs.models.model import Model


class Amplitudes(Protocol):
    @property
    def columns(self) -> int: ...

    @indirect
    def refresh(self, ensemble: Ensemble, offset: float) -> bool:
        """Read the amplitudes and the ensemble's `intensity`, at `offset` after its time.

        Return whether they can change.
        """

    @indirect
    def add(self, ensemble: Ensemble, i: int, row: int, factor: float) -> None:
        """Add noise to variable i, from the sampler's normals that start at this row."""

    @indirect
    def write(self, out: Matrix, row: int, i: int, j: int) -> None:
        """Set out[row] to the entry (i, j) of the root."""

    def own_share(self) -> float:
        """Return the least eigenvalue of the noises' correlation: 0 if they can cancel."""


@part
class Constant(NamedTuple):
    columns: int
    root: Floats
    normals: Floats

    @inline
    def refresh(self, ensemble: Ensemble, offset: float) -> bool:
        return False

    @inline
    def add(self, ensemble: Ensemble, i: int, row: int, factor: float) -> None:
        for j in range(self.columns):
            add(ensemble.state, i, self.root[i, j] * factor, self.normals, row + j)

    @inline
    def write(self, out: Floats, row: int, i: int, j: int) -> None:
        fill(out, row, self.root[i, j])

    def own_share(self) -> float:
        noisy = self.root[self.root.any(axis=1)]
        if self.columns == 1 or not noisy.size:
            return 1.0
        units = noisy / np.linalg.norm(noisy, axis=1, keepdims=True)
        return max(float(np.linalg.eigvalsh(units @ units.T)[0]), 0.0)


@part
class Varying(NamedTuple):
    columns: int
    call: Call
    sampler: Sampler
    normals: Floats
    extra: Floats  # by variable, more noise to be added in quadrature
    root: Floats  # (variable and column, member)
    noise: Floats

    @routine
    def refresh(self, ensemble: Ensemble, offset: float) -> bool:
        """A member for which the noise is not defined, as with √−1, gets none."""
        root = self.root
        evaluate(self.call, ensemble.model_time(offset), ensemble.state, root)
        for i in range(ensemble.variables):
            squares = 0.0
            diagonal = i * self.columns + min(i, self.columns - 1)
            for row in range(i * self.columns, (i + 1) * self.columns):
                for member in range(root.shape[1]):
                    if math.isnan(root[row, member]):
                        root[row, member] = 0.0
                    if row == diagonal and self.extra[i] > 0:
                        root[row, member] = math.hypot(root[row, member], self.extra[i])
                    squares += ensemble.mask[0, member] * root[row, member] ** 2
            ensemble.intensity[i] = squares / ensemble.members
        return True

    @inline
    def add(self, ensemble: Ensemble, i: int, row: int, factor: float) -> None:
        fill(self.noise, 0, 0.0)
        for j in range(self.columns):
            add_product(self.noise, 0, self.root, i * self.columns + j, self.normals, row + j)
        factor *= self.sampler.rescale(self.noise, ensemble.intensity[i])
        add(ensemble.state, i, factor, self.noise, 0)

    @inline
    def write(self, out: Floats, row: int, i: int, j: int) -> None:
        copy(out, row, self.root, i * self.columns + j)

    def own_share(self) -> float:
        return float(self.columns == 1)


def make_amplitudes(
    model: Model, ensemble: Ensemble, sampler: Sampler, extra: Floats
) -> Amplitudes:
    """Add `extra` noise to each variable's own. For constant noise, this also sets `intensity`."""
    root = model.constant_noise
    if root is None:
        assert isinstance(model.noise, Field)
        width = ensemble.state.shape[1]
        scratch = aligned(model.noise.rows, width), aligned(1, width)
        call = Call(model.noise.address, model.values)
        return Varying(model.noise_columns, call, sampler, sampler.basis.rows, extra, *scratch)
    if root.shape[1] == 1:
        root = np.hypot(root, extra[:, None])
    elif extra.any():
        root = np.ascontiguousarray(np.linalg.qr(np.vstack([root.T, np.diag(extra)])).R.T)
    ensemble.intensity[: len(root)] = (root**2).sum(axis=1)
    return Constant(root.shape[1], np.ascontiguousarray(root), sampler.basis.rows)
