"""Run one step of a study with one combination of its settings."""

from job import Job, run

from enkbs import api
from enkbs.io.model_files import load_fitted, load_model, save_fitted
from enkbs.io.observations import read_records
from enkbs.io.tables.writing import as_table, write_csv
from enkbs.pipeline.study_specs import StepSpec


def main(job: Job) -> None:
    spec = job.spec(StepSpec)
    model = load_model(spec.sources.model)
    if "model" in job.input.keys():  # noqa: SIM118, as Snakemake's list iterates over its values
        model = load_fitted(model, job.input.model, job.read("learnt"))
    options = spec.options | {"threads": job.threads}
    sources = spec.sources.observations or job.input[0]
    records = read_records(sources, model, spec.run_column, **spec.reading.model_dump())
    if spec.step in ("fit", "discover"):
        found = getattr(api, spec.step)(model, records, **options)
        save_fitted(found.model, job.output.model)
        result = found.history
    else:
        step = api.smooth if spec.step == "smooth" else api.causal_influence
        result = step(model, records[0], **options)
    job.write(result)
    write_csv(as_table(result), job.output.csv)


run(main, globals())
