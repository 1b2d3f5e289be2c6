"""Simulate the observations of a study."""

from job import Job, run

from enkbs.api.simulation import simulate
from enkbs.io.model_files import load_model
from enkbs.pipeline.studies.failures import failure_noted
from enkbs.pipeline.studies.specs import SimulationSpec


def main(job: Job) -> None:
    spec = job.spec(SimulationSpec)
    with failure_noted(job.output, job.tell):
        model = load_model(spec.model)
        if spec.parameters:
            model = model.with_parameters(**spec.parameters)
        job.write(simulate(model, **spec.options))


run(main, globals())
