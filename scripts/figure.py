"""Draw one of the paper's figures."""

from job import Job, run

from enkbs.io.tables.writing import read_csv
from enkbs.paper import figures
from enkbs.paper.specs import Drawing
from enkbs.paper.tables import true_coefficients
from enkbs.paper.truths import build_model
from enkbs.plots.style import save


def main(job: Job) -> None:
    spec = job.spec(Drawing)
    data = {
        name: read_csv(path) if name == "table" else job.read(name)
        for name, path in job.input.items()
    }
    if spec.true_system:
        model = build_model(spec.true_system)
        data["run"]["true_coefficients"] = true_coefficients(model, data["run"])
    save(getattr(figures, spec.layout)(**data, **spec.arguments), *job.output)


run(main, globals())
