"""Gather the extended experiments over their seeds, and judge the claims."""

from job import Job, run

from enkbs.experiments import claims, extended_tables
from enkbs.io.tables.writing import write_csv


def main(job: Job) -> None:
    trials = {name: job.stack(name, "run") for name in job.spec(list[str])}
    write_csv(claims.judge(trials), job.output.claims)
    runs = {name: claims.frame(trial) for name, trial in trials.items()}
    for name, table in extended_tables.gather(runs).items():
        write_csv(table, job.output[name])


run(main, globals())
