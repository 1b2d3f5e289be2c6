"""Run the forward pass, and leave the checkpoints that the smoother replays."""

from job import Job, run

from enkbs.assimilation.recording import Output
from enkbs.paper import runs


def main(job: Job) -> None:
    estimator = runs.estimator(job.spec, job.read("truth"), job.threads)
    job.write(estimator.filter(Output(**job.spec["output"])).to_artifact())


run(main, globals())
