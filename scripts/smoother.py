"""Run the backward pass from a filter's artifact."""

from job import Job, run

from enkbs.assimilation.estimator import Filtered
from enkbs.assimilation.recording import Output
from enkbs.paper import runs


def main(job: Job) -> None:
    estimator = runs.estimator(job.spec, job.read("truth"), job.threads)
    filtered = Filtered.from_artifact(job.read("filter"))
    job.write(estimator.smooth(filtered, Output(**job.spec["output"])))


run(main, globals())
