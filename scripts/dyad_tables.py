"""Gather the dyad's errors by ensemble size, and its causal diagnostics."""

from job import Job, merged, run

from enkbs.assimilation.results.measures import errors
from enkbs.io.tables.writing import write_csv
from enkbs.paper import tables


def main(job: Job) -> None:
    sizes = map(merged, zip(job.input.filters, job.input.smoothers, strict=True))
    exact = {f"exact_{key}": value for key, value in errors(job.read("exact")).items()}
    write_csv(tables.sweep_table(sizes, "members").assign(**exact), job.output.rmse)
    causal = [job.read(name) for name in job.spec(list[str])]
    write_csv(tables.causality_table(causal), job.output.causality)


run(main, globals())
