"""Run one of DAPPER's methods on our record of Lorenz-96, with no time spent on statistics."""

from typing import Any

import dapper
import dapper.mods as modelling
import dapper.stats
import numpy as np
from dapper.mods.Lorenz96 import step
from peer import Scores, rmse

_STAGES = {"a": "filter_rmse", "s": "smoother_rmse"}


class _Means:
    """It stands in for DAPPER's statistics, and keeps only the ensemble's means."""

    def __init__(self, *_: Any, **__: Any) -> None:
        self.means: dict[str, list[Any]] = {stage: [] for stage in _STAGES}
        self.trHK: dict[int, float] = {}

    def assess(self, k: int, ko: Any = None, stage: str = "a", **given: Any) -> None:
        if ko is not None and stage in _STAGES:
            self.means[stage].append(given["E"].mean(axis=0))

    def new_series(self, *_: Any) -> None:
        pass

    write = new_series


def assimilate(method: Any, record: dict[str, Any], localizer: Any = None) -> Scores:
    """DAPPER has no measurement at the first time."""
    start, values, truth = record["start"], record["values"], record["truth"]
    size = len(start)
    sensors = modelling.partial_Id_Obs(size, np.arange(size)) | {"noise": 1}
    system = modelling.HiddenMarkovModel(
        {"M": size, "model": step, "noise": 0},
        sensors | ({"localizer": localizer} if localizer else {}),
        modelling.Chronology(0.05, dko=1, Ko=len(values) - 2, BurnIn=0),
        modelling.GaussRV(mu=start, C=float(record["std"]) ** 2),
    )
    dapper.set_seed(1)
    method.stats = _Means()
    type(method).assimilate.__wrapped__(method, system, truth, values[1:])
    found = method.stats.means
    return {_STAGES[stage]: rmse(means, truth[1:]) for stage, means in found.items() if means}


dapper.tools.progressbar.disable_progbar = True
