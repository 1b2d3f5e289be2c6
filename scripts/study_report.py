"""Write the self-contained page of a study."""

from pathlib import Path

import pandas as pd
from job import Job, run

from enkbs.io.files import write_text
from enkbs.pipeline.studies.report import StudyReportSpec, render


def main(job: Job) -> None:
    tables = {
        Path(path).stem: pd.read_csv(path, dtype=str, keep_default_na=False)
        for path in job.input.tables
    }
    write_text(
        render(Path(job.input.templates[0]), job.spec(StudyReportSpec), tables), job.output[0]
    )


run(main, globals())
