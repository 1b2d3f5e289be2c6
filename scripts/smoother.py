"""Run the backward pass from a filter's artifact."""

from job import Job, run

from enkbs.assimilation.filtering import resume
from enkbs.assimilation.recording import Output
from enkbs.assimilation.smoothing import run_smoother
from enkbs.paper import runs


def main(job: Job) -> None:
    filtered = job.read("filter")
    ensemble = resume(runs.problem(job.spec, job.read("truth")), filtered, job.threads)
    job.write(run_smoother(ensemble, filtered, Output(**job.spec["output"])))


run(main, globals())
