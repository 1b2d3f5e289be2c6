"""Compute ACI and CIR, from the filter's artifact if there is one."""

from job import Job, run

from enkbs.assimilation.estimator import Filtered
from enkbs.assimilation.results.recording import Output
from enkbs.causality.influence import influence
from enkbs.paper import runs
from enkbs.paper.specs import Run


def main(job: Job) -> None:
    estimator = runs.estimator(job.spec(Run), job.read("truth"))
    if job.input.filter:
        filtered = Filtered.from_artifact(job.read("filter"))
    else:
        filtered = estimator.filter(Output())
    job.write(influence(estimator, filtered, threads=job.threads))


run(main, globals())
