"""Run the identified model on the truth's noise, and compare the two."""

from job import Job, run

from enkbs.discovery.history import identified_model
from enkbs.errors import DivergenceError, warn
from enkbs.paper.comparison import compare
from enkbs.paper.specs import Truth
from enkbs.paper.truths import build_model, truth


def main(job: Job) -> None:
    spec = job.spec(Truth)
    reference = job.read("truth")
    identified = identified_model(build_model(spec.system), job.read("history"))
    try:
        path = truth(spec, identified)
    except DivergenceError as error:
        warn(f"The identified model is left out of the figure. {error}")
        path = reference * float("nan")
    job.write(compare(reference, path))


run(main, globals())
