"""Run one step of a study with one combination of its settings."""

from job import Job, run

from enkbs import api
from enkbs.io.model_files import load_model, save_model
from enkbs.io.observations import read_observations
from enkbs.io.tables import as_table, write_csv


def main(job: Job) -> None:
    model, options = load_model(job.spec["model"]), job.spec["options"] | {"threads": job.threads}
    source = job.spec["observations"] or job.input[0]
    record = read_observations(source, model, **job.spec["reading"])
    if job.spec["step"] == "discover":
        found = api.discover(model, record, **options)
        save_model(found.model, job.output.model)
        result = found.history
    else:
        step = api.smooth if job.spec["step"] == "smooth" else api.causal_influence
        result = step(model, record, **options)
    job.write(result)
    write_csv(as_table(result), job.output.csv)


run(main, globals())
