"""How the normals behind an increment of noise are freed of sampling error."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.algebra.whitening import Basis, blank_basis
from enkbs.base.arrays import Floats, Integers, Matrix
from enkbs.kernels.centring import NEGLIGIBLE
from enkbs.kernels.interfaces import indirect
from enkbs.kernels.interrupts import Watch
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part
from enkbs.kernels.rows import copy, scale


class Sampler(Protocol):
    @property
    def basis(self) -> Basis:
        """The normals are drawn into its rows, from `first` on."""

    @property
    def first(self) -> int: ...

    @indirect
    def condition(self, watch: Watch, ensemble: Ensemble, stop: int) -> bool:
        """Adjust the normals up to row `stop`. Return whether they are now whitened."""

    @indirect
    def rescale(self, noise: Matrix, intensity: float) -> float:
        """Amplitudes that differ by member have made noise[0]. Return a factor for it."""


@part
class Centred(NamedTuple):
    """The noise does not move the ensemble's mean."""

    basis: Basis
    first: int
    gain: float

    @inline
    def condition(self, watch: Watch, ensemble: Ensemble, stop: int) -> bool:
        self.basis.centre(stop)
        for i in range(stop if self.gain != 1 else 0):
            scale(self.basis.rows, i, self.gain)
        return False

    @inline
    def rescale(self, noise: Floats, intensity: float) -> float:
        return 1.0


@part
class Whitened(NamedTuple):
    """The normals are also uncorrelated with the members and each other, and of variance 1.

    A linear model's mean and covariance then have no sampling error.
    """

    basis: Basis
    first: int  # the members come before,
    spanning: Integers  # in these rows, of which any others are combinations

    @inline
    def condition(self, watch: Watch, ensemble: Ensemble, stop: int) -> bool:
        for i in range(self.first):
            copy(self.basis.rows, i, ensemble.state, self.spanning[i])
        self.basis.centre(stop)
        self.basis.whiten(watch, stop, stop)
        return True

    @inline
    def rescale(self, noise: Floats, intensity: float) -> float:
        variance = self.basis.residual(noise, 0, self.first)
        return math.sqrt(intensity / variance) if variance > NEGLIGIBLE else 0.0


def centred(ensemble: Ensemble, rows: int, gain: float = 1.0) -> Centred:
    """Return a sampler with room for this many rows of normals."""
    return Centred(blank_basis(ensemble, rows, 0), 0, gain)


def whitened(ensemble: Ensemble, rows: int, spanning: Integers | None = None) -> Whitened:
    spanning = np.arange(ensemble.variables) if spanning is None else spanning
    size = len(spanning)
    return Whitened(blank_basis(ensemble, size + rows, size + rows), size, spanning)
