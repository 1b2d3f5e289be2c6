"""Run one seed of an extended experiment."""

from job import Job, run

from enkbs.paper.trials import run_trial


def main(job: Job) -> None:
    job.write(run_trial(job.spec, job.threads))


run(main, globals())
