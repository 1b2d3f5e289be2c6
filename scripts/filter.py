"""Run the forward pass, and leave the checkpoints that the smoother replays."""

from job import Job, run

from enkbs.paper import runs
from enkbs.paper.specs import Run


def main(job: Job) -> None:
    spec = job.spec(Run)
    estimator = runs.estimator(spec, job.read("truth"), job.threads)
    job.write(estimator.filter(runs.output(spec)).to_artifact())


run(main, globals())
