"""Simulate the observations of a study."""

from job import Job, run

# isort: split
import json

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
        path = simulate(model, **spec.options)
        job.write(path.assign_attrs(warnings=json.dumps(job.messages)))


run(main, globals())
