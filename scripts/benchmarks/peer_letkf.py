"""DAPPER's local ensemble transform filter on a long ring of Lorenz-96, without its statistics."""

from collections.abc import Callable
from typing import Any

import dapper.mods as modelling
from dapper.da_methods import LETKF
from dapper.tools.localization import nd_Id_localization
from peer import Scores, serve
from peer_dapper import assimilate, system_of


def prepare(start: Any, std: Any, values: Any, truth: Any) -> Callable[..., Scores]:
    def run(members: int, radius: float, inflation: float, batch: int) -> Scores:
        """One analysis serves a `batch` of neighbours."""
        sensors = modelling.partial_Id_Obs(len(start), range(len(start)))
        sensors["localizer"] = nd_Id_localization((len(start),), (batch,))
        system = system_of(start, std, len(values), sensors)
        return assimilate(LETKF(N=members, loc_rad=radius, infl=inflation), system, values, truth)

    return run


serve(prepare)
