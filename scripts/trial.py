"""Run one seed of an extended experiment."""

from job import Job, run

from enkbs.experiments.trial_specs import Trial
from enkbs.experiments.trials import run_trial


def main(job: Job) -> None:
    job.write(run_trial(job.spec(Trial), job.threads))


run(main, globals())
