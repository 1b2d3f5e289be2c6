"""Run one step of a study with one combination of its settings."""

from job import Job, run

from enkbs import api
from enkbs.io.model_files import load_fitted, load_model, save_fitted
from enkbs.io.tables.writing import table, write_csv
from enkbs.pipeline.study_specs import StepSpec


def main(job: Job) -> None:
    spec = job.spec(StepSpec)
    model = load_model(spec.sources.model) if spec.sources.model else None
    if "model" in job.input.keys():  # noqa: SIM118, as Snakemake's list iterates over its values
        model = load_fitted(model, job.input.model, job.read("learnt"))
    options = spec.options | spec.reading.model_dump() | {"threads": job.threads}
    sources = spec.sources.observations or [job.input[0]]
    if spec.step in ("smooth", "causality"):
        assert model
        step = api.smooth if spec.step == "smooth" else api.causal_influence
        result = step(model, sources[0], **options)
    else:
        learn = api.causal_graph if spec.step == "graph" else getattr(api, spec.step)
        found = learn(model=model, observations=sources, run_column=spec.run_column, **options)
        save_fitted(found.model, job.output.model)
        result = found.history
    job.write(result)
    write_csv(table(result), job.output.csv)


run(main, globals())
