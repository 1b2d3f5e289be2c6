"""Simulate a reference path."""

from job import Job, run

from enkbs.paper.specs import Truth
from enkbs.paper.truths import truth


def main(job: Job) -> None:
    job.write(truth(job.spec(Truth)))


run(main, globals())
