"""Write the tables of a study."""

from pathlib import Path

from job import Job, run

from enkbs.io.tables.writing import as_text, write_csv
from enkbs.pipeline.studies.tables import Outcome, tables_of


def main(job: Job) -> None:
    outcomes, _ = job.spec(tuple[list[Outcome], str])
    tables = tables_of(outcomes)
    for path in job.output:
        write_csv(as_text(tables[Path(path).stem]), path)


run(main, globals())
