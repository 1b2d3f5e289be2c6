"""Write the self-contained page."""

from pathlib import Path

import pandas as pd
from job import Job, run

from enkbs.io.files import write_text
from enkbs.io.tables.writing import read_csv
from enkbs.paper.tables import by_radius
from enkbs.paper.verification import headline
from enkbs.pipeline.report import Item, ReportSpec, render
from enkbs.pipeline.studies.failures import failure_in


def main(job: Job) -> None:
    spec = job.spec(ReportSpec)
    captions = {path.stem: path.read_text("utf-8") for path in map(Path, job.input.captions)}
    items = [
        Item(Path(path), captions[name], table(Path(path)))
        for path, name in spec.shown
        if failure_in(path) is None
    ]
    top = headline(read_csv(job.input.verification))
    write_text(render(Path(job.input.templates[0]), top, items, spec.config), job.output[0])


def table(path: Path) -> pd.DataFrame | None:
    if path.suffix != ".csv":
        return None
    return by_radius(read_csv(path)) if path.stem == "lorenz96_rmse" else read_csv(path)


run(main, globals())
