"""The parts that cross an interval of the record, and their preparation for each piece of it."""

from typing import NamedTuple

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.drift import Drift
from enkbs.assimilation.forecast.interface import Flow, Scheme
from enkbs.assimilation.forecast.noise import Noise
from enkbs.assimilation.smoother.interface import Regression
from enkbs.kernels.interfaces import linked
from enkbs.kernels.jit import inline
from enkbs.kernels.parts import part


@part
class Dynamics(NamedTuple):
    """The scheme holds the same drift, noise and flow."""

    drift: Drift
    noise: Noise
    flow: Flow
    scheme: Scheme

    @inline
    def begin_interval(self, ensemble: Ensemble, regression: Regression, k: int) -> float:
        """Prepare to cross the interval before time k, and return its length."""
        drift = self.drift
        interval = drift.begin(ensemble, k)
        self.noise.begin(ensemble, regression, drift.forcing.time, k)
        self.begin_piece(ensemble, drift.pieces.rows[k - 1])
        self.flow.begin(ensemble, drift, k)
        return interval

    @inline
    def begin_piece(self, ensemble: Ensemble, piece: int) -> float:
        """Read the noise at the start of a piece, and return the piece's length."""
        span = self.drift.enter(ensemble, piece)
        self.noise.amplitudes.refresh(ensemble, 0.0)
        return span

    def along(self, flow: Flow) -> "Dynamics":
        """Return the same dynamics with another linked flow, for steps that need no review."""
        return self._replace(flow=flow, scheme=linked(self.scheme.along(flow), Scheme))
