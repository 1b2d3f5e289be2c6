"""Put a study's sweep in one table, a row for each step and combination."""

from typing import Any

import pandas as pd
import xarray as xr
from job import Job, run

from enkbs.base.kinds import Kind, kind_of
from enkbs.io.artifacts import read_artifact
from enkbs.io.tables.writing import write_csv
from enkbs.paper import tables


def main(job: Job) -> None:
    runs = zip(job.spec(list[dict[str, Any]]), job.input, strict=True)
    rows = [settings | measures(read_artifact(path)) for settings, path in runs]
    write_csv(pd.DataFrame(rows), job.output[0])


def measures(result: xr.Dataset) -> dict[str, float]:
    kind = kind_of(result)
    found = {}
    if kind in (Kind.ESTIMATES, Kind.INFLUENCE):
        found = tables.errors(result) | {"lost_track_share": float(result["lost_track"].mean())}
    if kind is Kind.INFLUENCE:
        found |= tables.influence_summary(result)
    if kind is Kind.DISCOVERY:
        found["terms"] = int((result["coefficients"][-1] != 0).sum())
    if kind is Kind.GRAPH:
        found["links"] = int(result["present"].sum())
    if kind is Kind.FIT:
        found["aic"] = float(result["aic"])
    if "log_likelihood" in result:
        found["log_likelihood"] = float(result["log_likelihood"].values.flat[-1])
    return found


run(main, globals())
