"""Run the exact conditional-Gaussian filter and smoother."""

from job import Job, run

from enkbs.assimilation.exact import ExactFilter
from enkbs.assimilation.recording import Output
from enkbs.paper import runs


def main(job: Job) -> None:
    exact = ExactFilter(runs.problem(job.spec, job.read("truth")))
    job.write(exact.dataset(exact.smooth()[0], Output()))


run(main, globals())
