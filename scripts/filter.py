"""Run the forward pass, and leave the checkpoints that the smoother replays."""

from job import Job, run

from enkbs.assimilation.filtering import run_filter, with_checkpoints
from enkbs.assimilation.recording import Output
from enkbs.paper import runs


def main(job: Job) -> None:
    ensemble = runs.ensemble(job.spec, job.read("truth"), job.threads)
    job.write(with_checkpoints(run_filter(ensemble, Output(**job.spec["output"])), ensemble))


run(main, globals())
