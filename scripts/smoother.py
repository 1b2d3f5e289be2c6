"""Run the backward pass from a filter's artifact."""

from job import Job, run

from enkbs.assimilation.estimator import Filtered
from enkbs.paper import runs
from enkbs.paper.specs import Run


def main(job: Job) -> None:
    spec = job.spec(Run)
    estimator = runs.estimator(spec, job.read("truth"), job.threads)
    filtered = Filtered.from_artifact(job.read("filter"))
    job.write(estimator.smooth(filtered, runs.output(spec)))


run(main, globals())
