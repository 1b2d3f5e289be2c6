"""Put a study's sweep in one table, a row for each step and combination."""

import pandas as pd
from job import Job, run

from enkbs.io.artifacts import read_artifact
from enkbs.io.tables import write_csv
from enkbs.paper import tables


def main(job: Job) -> None:
    rows = []
    for row, path in zip(job.spec, job.input, strict=True):
        result = read_artifact(path)
        if "truth" in result:
            row |= tables.errors(result)
        if "log_likelihood" in result:
            row["log_likelihood"] = float(result["log_likelihood"])
        if "lost_track" in result:
            row["lost_track_share"] = float(result["lost_track"].mean())
        if "aci" in result:
            row |= tables.influence_summary(result)
        if "coefficients" in result:
            row["terms"] = int((result["coefficients"][-1] != 0).sum())
        rows.append(row)
    write_csv(pd.DataFrame(rows), job.output[0])


run(main, globals())
