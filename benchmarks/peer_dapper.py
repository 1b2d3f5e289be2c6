"""DAPPER's ensemble Kalman smoother, and its local ensemble transform filter."""

from collections.abc import Callable
from typing import Any

from dapper.da_methods import LETKF, EnKS
from dapper.tools.localization import nd_Id_localization
from dapper_runs import assimilate
from peer import Scores, serve


def prepare(**record: Any) -> Callable[..., Scores]:
    def run(
        members: int, inflation: float, lag: int = 0, radius: float = 0, batch: int = 1
    ) -> Scores:
        """With a radius it only filters, and one analysis serves a `batch` of neighbours."""
        if not radius:
            return assimilate(EnKS("Sqrt", N=members, Lag=lag, infl=inflation, rot=False), record)
        localizer = nd_Id_localization(record["start"].shape, (batch,))
        return assimilate(LETKF(N=members, loc_rad=radius, infl=inflation), record, localizer)

    return run


serve(prepare)
