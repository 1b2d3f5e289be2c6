"""Simulate the observations of a study."""

from job import Job, run

from enkbs.api.simulation import simulate
from enkbs.pipeline.study_specs import SimulationSpec


def main(job: Job) -> None:
    spec = job.spec(SimulationSpec)
    job.write(simulate(str(spec.sources.model), **spec.simulate.model_dump()))


run(main, globals())
