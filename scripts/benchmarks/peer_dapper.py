"""DAPPER's ensemble Kalman smoother on its own Lorenz-96 benchmark, with our record."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import dapper
import dapper.mods as modelling
import dapper.stats
from dapper.da_methods import EnKS
from dapper.mods.Lorenz96.sakov2008 import HMM
from peer import Scores, rmse, serve

LAG = 10

dapper.tools.progressbar.disable_progbar = True
_assess = dapper.stats.Stats.assess


def prepare(start: Any, std: Any, values: Any, truth: Any) -> Callable[[], Scores]:
    """DAPPER has no measurement at the first time."""
    system = HMM.copy()
    system.tseq.Ko = len(values) - 2
    system.X0 = modelling.GaussRV(mu=start, C=float(std) ** 2)

    def run() -> Scores:
        spent = [0.0]

        def assess(*arguments: Any, **options: Any) -> None:
            began = perf_counter()
            _assess(*arguments, **options)
            spent[0] += perf_counter() - began

        dapper.stats.Stats.assess = assess
        dapper.set_seed(1)
        method = EnKS("Sqrt", N=24, Lag=LAG, infl=1.02)
        began = perf_counter()
        method.assimilate(system, truth, values[1:])
        return {
            "statistics_share": spent[0] / (perf_counter() - began),
            "filter_rmse": rmse(method.stats.mu.a, truth[1:]),
            "smoother_rmse": rmse(method.stats.mu.s, truth[1:]),
        }

    return run


serve(prepare)
