"""Run one step of a study with one combination of its settings."""

from importlib import import_module

from job import Job, run

from enkbs.io.model_files import load_fitted, load_model, save_fitted
from enkbs.io.tables.writing import table, write_csv
from enkbs.pipeline.study_specs import STEP_FUNCTIONS, StepSpec


def main(job: Job) -> None:
    spec = job.spec(StepSpec)
    model = load_model(spec.sources.model) if spec.sources.model else None
    if "model" in job.input.keys():  # noqa: SIM118, as Snakemake's list iterates over its values
        model = load_fitted(model, job.input.model, job.read("learnt"))
    options = spec.options | spec.reading.model_dump() | {"threads": job.threads}
    sources = spec.sources.observations or [job.input[0]]
    module, name = STEP_FUNCTIONS[spec.step]
    step = getattr(import_module(f"enkbs.api.{module}"), name)
    if spec.step in ("smooth", "causality"):
        result = step(model, sources[0], **options)
    else:
        found = step(model=model, observations=sources, run_column=spec.run_column, **options)
        save_fitted(found.model, job.output.model)
        result = found.history
    job.write(result)
    write_csv(table(result), job.output.csv)


run(main, globals())
