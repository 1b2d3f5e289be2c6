"""Compute ACI and CIR: from a filter's artifact if there is one, and else exactly."""

from job import Job, run

from enkbs.assimilation.exact import ExactFilter
from enkbs.assimilation.filtering import resume
from enkbs.causality.influence import influence
from enkbs.paper import runs


def main(job: Job) -> None:
    problem = runs.problem(job.spec, job.read("truth"))
    estimator = resume(problem, job.read("filter")) if job.input.filter else ExactFilter(problem)
    job.write(influence(estimator, threads=job.threads))


run(main, globals())
