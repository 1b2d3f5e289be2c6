"""Run one block of discovery iterations, on from the block before it."""

from job import Job, run

from enkbs.paper.learning import discovery
from enkbs.paper.specs import Learning

SAMPLE_POINTS = 3000


def main(job: Job) -> None:
    spec = job.spec(Learning)
    search = discovery(spec, job.read("truth"), job.threads)
    previous = job.read("previous") if job.input.previous else None
    shown = slice(0, spec.sample_steps + 1, max(spec.sample_steps // SAMPLE_POINTS, 1))
    job.write(search.run(spec.updates, previous, shown))


run(main, globals())
