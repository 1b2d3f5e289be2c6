"""Gather the identified coefficients into Table 3, and the log of the iterations."""

from job import Job, run

from enkbs.discovery.history import iteration_log
from enkbs.io.files import write_text
from enkbs.io.tables.writing import write_csv
from enkbs.paper import tables
from enkbs.paper.specs import ModelSpec
from enkbs.paper.truths import build_model


def main(job: Job) -> None:
    histories = job.read("enkbs"), job.read("exact")
    table = tables.coefficient_table(build_model(job.spec(ModelSpec)), histories)
    write_csv(table, job.output.csv)
    write_csv(
        iteration_log(histories[0]).drop(columns="sigma_x").reset_index(), job.output.iterations
    )
    write_text(tables.markdown(tables.coefficient_grid(table, latex=False)), job.output.md)
    write_text(tables.latex(tables.coefficient_grid(table, latex=True)), job.output.tex)


run(main, globals())
