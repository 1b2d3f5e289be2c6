"""Simulate the observations of a study."""

from job import Job, run

from enkbs.io.model_files import load_model
from enkbs.models.simulation import simulate


def main(job: Job) -> None:
    job.write(simulate(load_model(job.spec["model"]), **job.spec["simulate"]))


run(main, globals())
