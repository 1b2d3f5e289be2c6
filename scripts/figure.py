"""Draw one of the paper's figures."""

from job import Job, run

from enkbs.io.tables import read_csv
from enkbs.paper import figures
from enkbs.paper.tables import true_coefficients
from enkbs.paper.truths import build_model
from enkbs.plots.style import save


def main(job: Job) -> None:
    draw = getattr(figures, job.spec.pop("layout"))
    data = {
        name: read_csv(path) if name == "table" else job.read(name)
        for name, path in job.input.items()
    }
    if model := job.spec.pop("true_model", None):
        data["run"]["true_coefficients"] = true_coefficients(build_model(model), data["run"])
    save(draw(**data, **job.spec), *job.output)


run(main, globals())
