"""Draw one result of a study."""

from job import Job, run

# isort: split
from pathlib import Path

from enkbs.io.artifacts import read_artifact
from enkbs.pipeline.standby import offer_worker
from enkbs.pipeline.studies.failures import failure_in, failure_noted, write_failure
from enkbs.plots.results import plot


def main(job: Job) -> None:
    offer_worker()
    result = Path(job.output[0]).with_suffix(".nc")
    if message := failure_in(result):
        write_failure(message, job.output)
        return
    with failure_noted(job.output, job.tell):
        plot(read_artifact(result), job.output[0])


run(main, globals())
