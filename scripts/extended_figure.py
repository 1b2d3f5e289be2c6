"""Draw one figure of the extended experiments."""

from job import Job, run

from enkbs.experiments import extended_figures
from enkbs.plots.style import save


def main(job: Job) -> None:
    save(getattr(extended_figures, job.spec(str))(job.stack("trial", "run")), *job.output)


run(main, globals())
