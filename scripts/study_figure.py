"""Draw one result of a study."""

from job import Job, run

from enkbs.plots.results import plot


def main(job: Job) -> None:
    plot(job.read("result"), job.output[0])


run(main, globals())
