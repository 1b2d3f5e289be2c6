"""How a propagator prepares its scheme for an interval of the record, and for each piece of it."""

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.interface import Lagging, Scheme
from enkbs.kernels.jit import inline


@inline
def begin_interval(scheme: Scheme, ensemble: Ensemble, regression: Lagging, k: int) -> float:
    """Prepare to cross the interval before time k, and return its length."""
    drift = scheme.drift
    interval = drift.begin(ensemble, k)
    scheme.noise.begin(ensemble, regression, drift.forcing.time, k)
    begin_piece(scheme, ensemble, drift.pieces.rows[k - 1])
    scheme.flow.begin(ensemble, drift, k)
    return interval


@inline
def begin_piece(scheme: Scheme, ensemble: Ensemble, piece: int) -> float:
    """Read the noise at the start of a piece, and return the piece's length."""
    span = scheme.drift.enter(ensemble, piece)
    scheme.noise.amplitudes.refresh(ensemble, 0.0)
    return span
