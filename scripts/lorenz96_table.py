"""Gather the sweep into Tables 1 and 2."""

from job import Job, merged, run

from enkbs.io.files import write_text
from enkbs.io.tables.writing import write_csv
from enkbs.paper import tables


def main(job: Job) -> None:
    cells = map(merged, zip(job.input.filters, job.input.smoothers, strict=True))
    table = tables.sweep_table(cells, "inflation", "radius")
    write_csv(table.assign(radius=table["radius"].map("{:.15g}".format)), job.output.csv)
    for stage in ("filter", "smoother"):
        for kind, layout in (("md", tables.markdown), ("tex", tables.latex)):
            text = layout(tables.rmse_grid(table, stage, latex=kind == "tex"))
            write_text(text, job.output[f"{stage}_{kind}"])


run(main, globals())
