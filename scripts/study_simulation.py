"""Simulate the observations of a study."""

from job import Job, run

from enkbs.api import simulate


def main(job: Job) -> None:
    job.write(simulate(job.spec["model"], **job.spec["simulate"]))


run(main, globals())
