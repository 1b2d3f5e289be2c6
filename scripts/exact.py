"""Run the exact conditional-Gaussian filter and smoother."""

from job import Job, run

from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.results.recording import Output
from enkbs.paper import runs
from enkbs.paper.specs import Run


def main(job: Job) -> None:
    job.write(run_both(runs.estimator(job.spec(Run), job.read("truth")), Output()))


run(main, globals())
